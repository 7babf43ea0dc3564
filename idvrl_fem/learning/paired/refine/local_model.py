"""The plant near one batch of rollouts, as it was identified."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesv

from idvrl_fem.learning.paired.refine.costs import ErrorCost, Expansion, QuadraticCost
from idvrl_fem.runtime.arrays import Floats

_LARGE_MEMORY = 150  # With fewer features, dense products are quicker all the same.


class QFunction(NamedTuple):
    """At step t, the cost to come has the slope `slopes + by_state δz + curvature δu` in u.

    δz and δu are the departures from a mean course. It is that of the law with these `gains`.
    """

    slopes: Floats
    by_state: Floats
    curvature: Floats
    gains: Floats

    def best_offsets(self) -> Floats:
        """Of δu = offsets[t] + gains[t] δz."""
        return np.asarray(-np.linalg.solve(self.curvature, self.slopes[..., None])[..., 0])


def _congruence(moves: Floats) -> Callable[[Floats], Floats]:
    """From a symmetric B to moves B movesᵀ. A large memory's columns are nearly empty."""
    is_full = np.count_nonzero(moves, axis=0) > len(moves) / 10
    if (count := 1 + np.flatnonzero(is_full).max(initial=0)) > moves.shape[1] - _LARGE_MEMORY:
        return lambda bend: moves @ bend @ moves.T
    full, rest = np.array(moves[:, :count]), sparse.csr_array(moves[:, count:])

    def times(matrix: Floats) -> Floats:
        return np.asarray(full @ matrix[:count] + rest @ matrix[count:])

    return lambda bend: times(times(bend).T)


@dataclass(frozen=True)
class LocalModel:
    """δz' = [δz, δu] `moves[t]` + `drifts`, about the batch's mean `controls`."""

    moves: Sequence[Floats]
    drifts: Floats
    controls: Floats
    effort: Floats
    cost: ErrorCost | QuadraticCost

    @cached_property
    def _congruences(self) -> list[Callable[[Floats], Floats]]:
        """Steps of one span share their matrix."""
        each = {key: _congruence(it) for key, it in {id(it): it for it in self.moves}.items()}
        return [each[id(it)] for it in self.moves]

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
            np.zeros((steps, actuators, size)),
            np.empty((steps, actuators, actuators)),
            np.empty((steps, actuators, size)) if gains is None else gains,
        )
        slope, bend = np.zeros(size), np.zeros((size, size))  # Of the cost to come, in the state.
        forms, is_near = (
            cost.forms.reshape(len(cost.forms), causes**2),
            np.asarray(cost.bends.any(axis=1)),
        )
        is_new = np.append(np.diff(cost.factors, axis=0).any(axis=1), True)
        diagonal = np.arange(size, causes)
        for t in reversed(range(steps)):
            if is_new[t]:
                steady = (cost.factors[t] @ forms).reshape(causes, causes)
                steady[size:, size:] += self.effort
            first = cost.pulls[t] + self.moves[t] @ (slope + bend @ drifts[t])
            second = self._congruences[t](bend)
            second += steady
            if is_near[t]:
                near = np.flatnonzero(cost.bends[t])
                second += (cost.edges[:, near] * cost.bends[t, near]) @ cost.edges[:, near].T
            first[size:] += pushes[t]
            if stiffening is not None:
                second[diagonal, diagonal] += stiffening[t]
            across, own = second[size:, :size], second[size:, size:]
            if gains is None:
                *_, solved, is_singular = dgesv(own, across)
                if is_singular:
                    raise np.linalg.LinAlgError
                found.gains[t] = -solved
            gain = found.gains[t]
            found.slopes[t], found.curvature[t] = first[size:], own
            slope, bend = first[:size] + first[size:] @ gain, second[:size, :size] + across.T @ gain
            if gains is not None:  # Under the best law this part vanishes.
                found.by_state[t] = across + own @ gain
                bend += gain.T @ found.by_state[t]
            bend = (bend + bend.T) / 2
        return found
