"""Finish an implicit step in which the capacity may jump, until what is stored is what came in.

Within a melting band a tiny change of the field holds much heat, so a small Newton step proves
nothing. And a step that was planned outside the band leaps across it. So here the residual decides,
and each node stops where it has stored what the step meant it to: the iteration is in the enthalpy.
"""

from collections.abc import Callable

import numpy as np

from idvrl_fem.compute.backend import Operator
from idvrl_fem.compute.host import Host
from idvrl_fem.plant.parts import AddTerms, StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.simulation.jacobians import Jacobians

# Of what the step stores: the residual that is let pass, and the one that is then aimed at.
_ALLOWED, _AIMED_AT, _ROUND_OFF = 1e-4, 1e-7, 1e-14
_MOST_ITERATIONS, _UNGUARDED, _MOST_HALVINGS = 400, 20, 50
_PERTURBATION = 1e-10  # Smaller than usual, to fit into a narrow band.


class Balancer:
    def __init__(self, plant: Plant, host: Host, add: AddTerms, jacobians: Jacobians) -> None:
        dynamics, self._host, self._add, self._jacobians = plant.dynamics, host, add, jacobians
        self._rate, self._matrix = host.operator(dynamics.rate), host.operator(plant.step_matrix)
        self._conduction = (plant.step_matrix - dynamics.rate).diagonal().clip(min=0)[:, None]
        self._sizes = host.operator(abs(plant.step_matrix))
        has_rate = abs(dynamics.rate).sum(axis=1) > 0
        self._fields = 1.0 * (np.unique(dynamics.fields)[:, None] == dynamics.fields)
        self._storing = self._fields * has_rate

    def _terms(self, y: Floats, context: StepContext) -> Floats:
        self._add(y, context, out := self._host.zeros(*y.shape))
        return np.asarray(out)

    def _times(self, operator: Operator, y: Floats) -> Floats:
        operator(y, out := self._host.zeros(*y.shape))
        return np.asarray(out)

    def _stored(self, y: Floats, context: StepContext, terms: Floats | None = None) -> Floats:
        """All that depends on the rate."""
        terms = self._terms(y, context) if terms is None else terms
        at_rest = self._terms(y, StepContext(context.t, y, context.values))
        return self._times(self._rate, y - context.before) - terms + at_rest

    def finish(self, y: Floats, right: Floats, context: StepContext, is_solved: Bools) -> Bools:
        """Improve y in place, and say where it is found. `is_solved` if its last step was small."""
        is_sound = np.isfinite(right).all(axis=0) & np.isfinite(context.before).all(axis=0)
        np.copyto(y, context.before, where=~np.isfinite(y).all(axis=0))
        step, is_done = y - context.before, np.zeros_like(is_sound)
        for count in range(_MOST_ITERATIONS):
            terms = self._terms(y, context)
            residual, stored = (
                right + terms - self._times(self._matrix, y),
                self._stored(y, context, terms),
            )
            allowed = (_AIMED_AT if count else _ALLOWED) * self._storing @ np.abs(stored)
            allowed += _ROUND_OFF * self._storing @ self._times(self._sizes, np.abs(y))
            is_done |= is_solved & (self._storing @ np.abs(residual) <= allowed).all(axis=0)
            if not (active := is_sound & ~is_done & np.isfinite(residual).all(axis=0)).any():
                break
            self._jacobians.renew(y, step, context, _PERTURBATION)
            self._jacobians.solve(residual, step)
            lengths, sizes = self._fields @ np.abs(step), self._fields @ np.abs(y)
            is_done |= active & (lengths <= _ROUND_OFF * sizes).all(axis=0)
            changes = self._fields @ np.abs(y - context.before)
            is_solved = (lengths <= _ALLOWED * changes + 100 * _ROUND_OFF * sizes).all(axis=0)
            step[:, ~active] = 0
            move = step * self._by_node(y, step, stored, context)
            if count > _UNGUARDED:  # Nodes may go round in circles, unless the whole must gain.
                gains = (residual * move).sum(axis=0) > 0
                move = np.where(gains & bool(count % 3), move, step)
                move *= self._along(y, move, right, residual, context)
            y += move
        return is_done

    def _by_node(self, y: Floats, step: Floats, stored: Floats, context: StepContext) -> Floats:
        """The share of its step at which each node has taken up about what was planned."""

        def taken(shares: Floats) -> Floats:
            change = self._stored(y + shares * step, context) - stored
            return np.asarray((change + self._conduction * shares * step) * np.sign(step))

        tiny = (
            _PERTURBATION * np.abs(y).max(axis=0) / np.abs(step).max(axis=0).clip(min=1e-300)
        ).clip(1e-6, 1)
        planned = taken(tiny[None]) / tiny
        floor = 1e-6 * np.abs(planned).max(axis=0)
        return _bisected(
            lambda it: (taken(it) - planned) / (np.abs(planned) + floor + 1e-300), np.ones_like(y)
        )

    def _along(
        self, y: Floats, step: Floats, right: Floats, residual: Floats, context: StepContext
    ) -> Floats:
        """An exact line search. Without transport, the solution minimises a convex energy."""
        slope = np.abs((residual * step).sum(axis=0, keepdims=True)) + 1e-300

        def excess(shares: Floats) -> Floats:
            moved = y + shares * step
            left = right + self._terms(moved, context) - self._times(self._matrix, moved)
            return np.asarray(-(left * step).sum(axis=0, keepdims=True) / slope)

        return _bisected(excess, np.ones_like(slope))


def _bisected(excess: Callable[[Floats], Floats], shares: Floats) -> Floats:
    """Where a rising function from −1 at 0 is near zero, or 1 if it has not passed that there."""
    low, high = 0 * shares, shares
    is_open = ~(excess(shares) < 0.5)
    for _ in range(_MOST_HALVINGS):
        if not is_open.any():
            break
        shares = np.where(is_open, (low + high) / 2, shares)
        found = excess(shares)
        low, high = np.where(found < 0, shares, low), np.where(found < 0, high, shares)
        is_open &= ~(np.abs(found) < 0.02) & (high - low > 1e-12)
    return shares
