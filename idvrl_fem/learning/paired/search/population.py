"""An evolution strategy for schedules, which selects by Gibbs weights on their ranks.

It needs no slope, so it crosses the ridges between basins, and starts where rollouts blow up.
"""

from collections.abc import Callable

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.rollout.statistics import capped_objectives
from idvrl_fem.runtime.arrays import Floats, Ints


class Population:
    """The better schedules so far, as values at knots, shaped (members, knots, actuators).

    Each has `scores`: its objective, and then its cost in each window of time. `costs_of` takes
    controls shaped (steps, members, actuators) to the cost of each step.
    """

    def __init__(
        self,
        costs_of: Callable[[Floats], Floats],
        shape: tuple[int, int],
        bounds: Floats,
        reach: Floats,
        rng: np.random.Generator,
    ) -> None:
        """`shape` counts the steps and the knots. `reach` is each control's telling size."""
        self._costs_of, self._bounds, self._reach, self._rng = costs_of, bounds, reach, rng
        (steps, knots), self._times = shape, np.linspace(0, 1, shape[1])
        self._hats = np.array(
            [np.interp(np.linspace(0, 1, steps), self._times, it) for it in np.eye(knots)]
        )
        self._windows = np.array_split(np.arange(steps), min(constants.WINDOWS, knots))
        self.members: Floats = np.zeros((0, knots, len(reach)))
        self.scores = np.zeros((0, 1 + len(self._windows)))

    def evolve(self, rest: Floats, size: int, rounds: int) -> tuple[Floats, float]:
        """From near `rest`: the best schedule, shaped (steps, actuators), and its objective."""
        self._add(rest + self._noise(size, constants.FIRST_SIZES))
        for share in np.linspace(1, 0, rounds - 1):
            self._add(self._children(size, share))
        best = int(self.scores[:, 0].argmin())
        return self._controls(self.members[best, None])[:, 0], float(self.scores[best, 0])

    def _controls(self, members: Floats) -> Floats:
        return np.asarray((self._hats.T @ members).swapaxes(0, 1).clip(*self._bounds))

    def _add(self, members: Floats) -> None:
        # A knot may lie beyond a bound, so that a control can jump to it between two knots.
        margin = np.ptp(self._bounds, axis=0) / 2
        members = members.clip(self._bounds[0] - margin, self._bounds[1] + margin)
        costs = self._costs_of(self._controls(members))
        if not len(self.members):
            self._first_costs = costs
        windows = [np.nan_to_num(costs[it].sum(axis=0), nan=np.inf) for it in self._windows]
        scores = np.column_stack([capped_objectives(self._first_costs, costs)[1], *windows])
        members, scores = np.concatenate([self.members, members]), np.vstack([self.scores, scores])
        # Those that rank low by every score would never be drawn.
        kept = np.unique(np.argsort(scores, axis=0, kind="stable")[: constants.POPULATION])
        self.members, self.scores = members[kept], scores[kept]

    def _log_uniform(self, count: int, ends: tuple[float, float]) -> Floats:
        return np.asarray(
            np.exp(self._rng.uniform(np.log(ends[0]), np.log(ends[1]), (count, 1, 1)))
        )

    def _noise(self, count: int, sizes: tuple[float, float]) -> Floats:
        """Smooth in time, each with a size and a correlation length of its own."""
        lengths = self._log_uniform(count, (min(1 / len(self._times), 0.5), 0.5))
        kernels = np.exp(-np.square((self._times[:, None] - self._times) / lengths) / 2)
        kernels /= np.linalg.norm(kernels, axis=2, keepdims=True)
        normals = self._rng.normal(size=(count, *self.members.shape[1:]))
        return np.asarray(self._log_uniform(count, sizes) * self._reach * (kernels @ normals))

    def _parents(self, count: int, share: float) -> Ints:
        """A `share` of them is chosen for its cost in one window, and the others for the whole."""
        rng, is_local = self._rng, self._rng.random(count) < share
        columns = is_local * rng.integers(1, self.scores.shape[1], count)
        ranks = rng.exponential(
            np.where(is_local, constants.MEAN_RANK_IN_WINDOW, constants.MEAN_RANK)
        )
        orders = np.argsort(self.scores, axis=0, kind="stable")
        return np.asarray(orders[ranks.astype(int).clip(max=len(orders) - 1), columns])

    def _children(self, count: int, share: float) -> Floats:
        """Each gets noise around one time, and half of them the difference of two other parents."""
        rng = self._rng
        parents, ones, others = self.members[self._parents(3 * count, share).reshape(3, count)]
        weights = rng.uniform(-1, 1, (count, 1, 1)).clip(min=0) * constants.DIFFERENCE_WEIGHT
        distances = self._times[:, None] - rng.choice(self._times, (count, 1, 1))
        widths = self._log_uniform(count, (1 / len(self._times), 1.0))
        mutations = self._noise(count, constants.MUTATION_SIZES)
        mutations *= np.exp(-np.square(distances / widths) / 2)
        return np.asarray(parents + weights * (ones - others) + mutations)
