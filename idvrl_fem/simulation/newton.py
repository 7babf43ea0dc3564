"""Solve a step in which the nonlinear terms are implicit too, for all rollouts at once.

It is a damped Newton iteration that keeps its matrix for as long as that converges quickly. At
first that is the plant's own factor, which all rollouts share.
"""

from functools import cached_property

import numpy as np

from idvrl_fem.arrays import Batch, Bools, Floats, Ints
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.own_factors import OwnFactors, colour_columns
from idvrl_fem.plant.plant import Plant

# Of the step's change, and of the state.
_TOLERANCE, _ROUND_OFF = 1e-5, 1e-12
_MOST_ITERATIONS = 80
_LEAST_DAMPING = 1e-6


class Newton:
    """Always on the CPU, and in double precision."""

    def __init__(self, plant: Plant, threads: int) -> None:
        assert plant.dynamics.terms is not None
        self._plant, self._terms, self._host = plant, plant.dynamics.terms, Host("f8", threads)
        self._add = self._terms.on(self._host, plant.theta * plant.time_step)
        self._subtract = self._host.operator(-plant.step_matrix)
        self._shared = self._solve = plant.solver.on(self._host)
        evolving = plant.dynamics.evolving
        self._watched = slice(None) if evolving.all() else np.flatnonzero(evolving)

    def allocate(self, width: int) -> None:
        self._buffers = [self._host.zeros(self._plant.size, width) for _ in range(8)]

    def forget(self) -> None:
        """Begin a batch that depends on no earlier one."""
        self._solve = self._shared

    def solve(self, given: Floats, state: Floats, t: float) -> tuple[Floats, Bools]:
        """y, and the rollouts for which none was found. Those are NaN."""
        right, before, y, residual, step, trial, next_residual, next_step = self._buffers
        right[:], before[:], y[:] = given, state, state

        def correction(at: Batch, rest: Batch, out: Batch) -> Floats:
            rest[:] = right
            self._add(at, before, t, rest)
            self._subtract(at, rest, True)
            return self._solved(rest, out)

        size, floor = correction(y, residual, step), _ROUND_OFF * self._norm(before)
        is_sound = np.isfinite(self._norm(right) + floor)
        damping, moved = np.ones_like(size), np.zeros_like(size)
        is_fresh: Bools = np.zeros(len(size), dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            enough = _TOLERANCE * moved + floor
            active = is_sound & ~(size <= enough) & (damping > _LEAST_DAMPING)
            if not active.any():
                break
            np.add(y, step if (damping == 1).all() else damping * step, out=trial)
            next_size = correction(trial, next_residual, next_step)
            ratio = next_size / size
            gains = ratio < 1 - damping / 4
            if (gains | ~is_sound).all():
                y, trial, step, next_step = trial, y, next_step, step
                residual, next_residual = next_residual, residual
            else:
                for kept, new in ((y, trial), (step, next_step), (residual, next_residual)):
                    np.copyto(kept, new, where=gains)
            size = np.where(gains, next_size, size)
            moved = self._norm(np.subtract(y, before, out=trial))
            # Only a step that fails with its own Jacobian is too long.
            damping = np.where(
                gains, np.minimum(1, 4 * damping), damping / (1 + 3 * (is_fresh & active))
            )
            is_fresh = is_fresh & ~gains
            needed = np.log((_TOLERANCE * moved + floor) / size) / np.log(ratio)
            is_slow = np.where(gains, needed > self._worth_of_a_jacobian, ~is_fresh)
            if (active & is_slow).any():
                self._refactor(y, before, step, t, (trial, next_residual, next_step))
                size, is_fresh = self._solved(residual, step), np.ones(len(size), dtype=bool)
        y += step
        converged = size <= _TOLERANCE * moved + floor
        y[:, ~converged] = np.nan
        return y, is_sound & ~converged

    def _norm(self, batch: Batch) -> Floats:
        watched = batch[self._watched]
        return np.sqrt(self._host.column_dots(watched, watched))

    def _solved(self, right: Batch, out: Batch) -> Floats:
        if self._plant.solver.factors is None:
            out[:] = 0  # An iterative solver's first guess.
        self._solve(right, out)
        return self._norm(out)

    @cached_property
    def _colours(self) -> list[tuple[Ints, Ints, Ints]]:
        """For each colour its columns, and the rows and columns of its entries."""
        entries = self._terms.pattern.tocoo()
        colours = colour_columns(entries)[entries.col]
        of_each = (colours == colour for colour in np.unique(colours))
        return [(np.unique(entries.col[it]), entries.row[it], entries.col[it]) for it in of_each]

    @property
    def _worth_of_a_jacobian(self) -> float:
        """In iterations."""
        return 4 + len(self._colours) / 2

    @cached_property
    def _own(self) -> tuple[OwnFactors, list[Ints]]:
        factors = OwnFactors(self._plant.step_matrix, self._terms.pattern, self._host)
        return factors, [factors.slots(rows, columns) for _, rows, columns in self._colours]

    def _refactor(
        self, y: Batch, before: Batch, step: Batch, t: float, scratch: tuple[Batch, ...]
    ) -> None:
        """Give each rollout the factor of its own Jacobian, which finite differences find."""
        (factors, slots), fields = self._own, self._plant.dynamics.fields
        nudged, plain, change = scratch
        sizes = [
            np.abs(y[fields == k]) + 1e-3 * np.nan_to_num(np.abs(step[fields == k]), posinf=0)
            for k in range(fields.max() + 1)
        ]
        nudges = 1e-7 * np.array([part.max(axis=0, initial=0) for part in sizes])
        nudges[nudges == 0] = 1e-9
        factors.start_over(y.shape[1])
        plain[:] = 0
        self._add(y, before, t, plain)
        for (own, rows, columns), places in zip(self._colours, slots, strict=True):
            nudged[:] = y
            nudged[own] += nudges[fields[own]]
            np.negative(plain, out=change)
            self._add(nudged, before, t, change)
            factors.values[places] -= change[rows] / nudges[fields[columns]]
        factors.factor()
        self._solve = factors.solve
