"""The plant near one batch of rollouts, as it was identified."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.paired.refine.costs import ErrorCost, Expansion, QuadraticCost
from idvrl_fem.runtime.arrays import Floats


class QFunction(NamedTuple):
    """At step t, the cost to come has the slope `slopes + by_state δz + curvature δu` in u.

    δz and δu are the departures from a mean course.
    """

    slopes: Floats
    by_state: Floats
    curvature: Floats

    def best_law(self) -> tuple[Floats, Floats]:
        """The offsets and the gains of δu = offsets[t] + gains[t] δz."""
        law = -np.linalg.solve(self.curvature, np.dstack([self.slopes, self.by_state]))
        return law[..., 0], law[..., 1:]


@dataclass(frozen=True)
class LocalModel:
    """δz' = [δz, δu] `moves[t]` + `drifts`, about the batch's mean `controls`."""

    moves: Sequence[Floats]
    drifts: Floats
    controls: Floats
    effort: Floats
    cost: ErrorCost | QuadraticCost

    def q_function(self, gains: Floats | None = None) -> QFunction:
        """For the law δu = gains[t] δz, or else for the best one."""
        cost = self.cost.expand(np.zeros((len(self.moves), len(self.moves[0]))))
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
