"""The plant near one batch of rollouts, as it was identified."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats

_SMOOTHING = 1e-3  # The share of the objective below which a limit's corner is rounded.


class QFunction(NamedTuple):
    """At step t, the cost to come has the slope `slopes + by_state δz + curvature δu` in u.

    δz and δu are the departures from a mean course.
    """

    slopes: Floats
    by_state: Floats
    curvature: Floats


class Expansion(NamedTuple):
    """Step t's cost has the slope `pulls[t]` in [z, u].

    Its curvature is Σ factors[t, k] forms[k], plus `bends[t]` along the columns of `edges`.
    """

    pulls: Floats
    forms: Floats
    factors: Floats
    edges: Floats
    bends: Floats


@dataclass(frozen=True)
class ErrorCost:
    """`response` takes [z, u] to the errors. `samples` are those of the batch, at each step.

    A limit bends the cost where it is passed, or is near by the measure of the objective's `size`.
    """

    blocks: Sequence[ErrorBlock]
    response: Floats
    samples: Floats
    size: float

    def expand(self, departures: Floats) -> tuple[float, Expansion]:
        """The cost and its expansion, for a mean course that departs so from the batch's."""
        shifts, total, first = departures @ self.response, 0.0, 0
        slopes, bends, forms, factors = np.zeros_like(shifts), np.zeros_like(shifts), [], []
        for weights, shares, is_limit in self.blocks:
            rows, shares = slice(first, first + len(weights)), shares[: len(shifts)]
            effect, first = self.response[:, rows], rows.stop
            if not is_limit:
                errors = self.samples[..., rows].mean(axis=1, dtype=float) + shifts[:, rows]
                slopes[:, rows] = 2 * shares[:, None] * (errors @ weights)
                total += (slopes[:, rows] * errors).sum() / 2
                forms.append(2 * effect @ weights @ effect.T)
                factors.append(shares)
                continue
            # Smooth stand-ins for the largest error, and for its positive part.
            errors, scale = (
                self.samples[:, :16, rows] + shifts[:, None, rows],
                weights[0, 0] * shares[:, None],
            )
            width = float(np.sqrt(_SMOOTHING * self.size / scale.sum())) + 1e-30
            closeness = np.exp((errors - errors.max(axis=2, keepdims=True)) / width)
            worst = errors.max(axis=2)
            closeness /= closeness.sum(axis=2, keepdims=True)
            beyond = worst.clip(min=0)
            total += (scale * beyond**2).mean(axis=1).sum()
            slopes[:, rows] = 2 * scale * (closeness * beyond[..., None]).mean(axis=1)
            near = (closeness * np.exp(worst.clip(max=0) / width)[..., None]).mean(axis=1)
            bends[:, rows] = 2 * scale * near * (near > 1e-4)
        shape = len(forms), len(self.response), len(self.response)
        squares = np.reshape(forms, shape), np.reshape(factors, (-1, len(shifts))).T
        return total, Expansion(slopes @ self.response.T, *squares, self.response, bends)


@dataclass(frozen=True)
class LocalModel:
    """δz' = [δz, δu] `moves[t]` + `drifts`, about the batch's mean `controls`."""

    moves: Sequence[Floats]
    drifts: Floats
    controls: Floats
    effort: Floats
    cost: ErrorCost | Expansion

    def q_function(self, gains: Floats) -> QFunction:
        """For the law δu = gains[t] δz."""
        cost = self.cost
        if isinstance(cost, ErrorCost):
            cost = cost.expand(np.zeros((len(gains), len(self.moves[0]))))[1]
        return self.sweep(cost, self.controls @ self.effort, self.drifts, gains=gains)

    def sweep(
        self,
        cost: Expansion,
        pushes: Floats,
        drifts: Floats,
        *,
        gains: Floats | None = None,
        stiffening: Floats | None = None,
    ) -> QFunction:
        """Back in time, under these gains or else the best law.

        `pushes` add to the slopes in the controls, and `stiffening` to the diagonal curvature.
        """
        (steps, actuators), (causes, size) = pushes.shape, self.moves[0].shape
        found = QFunction(
            np.empty_like(pushes),
            np.empty((steps, actuators, size)),
            np.empty((steps, actuators, actuators)),
        )
        slope, bend = np.zeros(size), np.zeros((size, size))  # Of the cost to come, in the state.
        forms, shape = cost.forms.reshape(len(cost.forms), causes**2), (causes, causes)
        for t in reversed(range(steps)):
            moves, near = self.moves[t], np.flatnonzero(cost.bends[t])
            first = cost.pulls[t] + moves @ (slope + bend @ drifts[t])
            second = (cost.factors[t] @ forms).reshape(shape) + moves @ bend @ moves.T
            if len(near):
                second += (cost.edges[:, near] * cost.bends[t, near]) @ cost.edges[:, near].T
            first[size:] += pushes[t]
            second[size:, size:] += self.effort + (
                0 if stiffening is None else np.diag(stiffening[t])
            )
            across, own = second[size:, :size], second[size:, size:]
            gain = -np.linalg.solve(own, across) if gains is None else gains[t]
            closed = across + own @ gain
            found.slopes[t], found.by_state[t], found.curvature[t] = (
                first[size:],
                across if gains is None else closed,
                own,
            )
            slope = first[:size] + first[size:] @ gain
            bend = second[:size, :size] + across.T @ gain + gain.T @ closed
            bend = (bend + bend.T) / 2
        return found
