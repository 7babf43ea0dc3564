"""A linear-quadratic estimate of the cost to come, fitted to the twins' features and costs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.learning.cost_fit import CostFit
from idvrl_fem.learning.state import blank

_RIDGE = 1e-6


class Samples(NamedTuple):
    """Of one of the twins. `features` has one step more than the others."""

    features: Floats
    controls: Floats
    state_costs: Floats


class Outlook(NamedTuple):
    """At step t, the cost to come has the slope `slopes + by_state δz + curvature δu` in u.

    δz and δu are the departures from the batch's means.
    """

    slopes: Floats
    by_state: Floats
    curvature: Floats


def _inverse_sizes(squares: Floats, floor: float) -> Floats:
    """Weights that let each step count alike, however much the state grows or decays."""
    return np.asarray(1 / np.sqrt(squares + floor * squares.max() + 1e-30), np.float32)


@dataclass
class Critic:
    """The next features are regressed on the features and the controls, over `count` batches.

    `moments` are those of the regression, and `means` each step's mean of all three.
    """

    count: float = 0.0
    counts: Floats = blank()
    moments: Floats = blank()
    means: Floats = blank()
    response: Floats = blank()
    cost: CostFit = field(default_factory=CostFit)

    def forget(self, kept: float) -> None:
        self.count, self.counts = kept * self.count, kept * self.counts
        self.cost.fade(max(kept, 0.3))

    def learn(
        self, plain: Samples, explored: Samples, units: Floats, known: Floats, steps: int
    ) -> None:
        """The samples may end before the last of the `steps`.

        `known` holds the last columns of the response, those of the memory.
        """
        rows, nudged = (
            np.dstack([part.features[:-1], part.controls, part.features[1:]])
            for part in (plain, explored)
        )
        size, seen = len(units), len(rows)
        if not self.moments.size:
            self.moments = np.zeros((rows.shape[2] - size, rows.shape[2]))
            self.counts, self.means = np.zeros((steps, 1)), np.zeros((steps, rows.shape[2]))
        mean = rows.mean(axis=1, dtype=float)
        gaps, swings = nudged - rows, rows - mean[:, None].astype(np.float32)
        gap_sizes, sizes = (
            np.square(part[..., -size:]).mean(axis=1) @ units**2 for part in (gaps, swings)
        )
        sizes += gap_sizes
        both = np.hstack(
            [
                gaps * _inverse_sizes(gap_sizes, 1e-6)[:, None, None],
                swings * _inverse_sizes(sizes, 1e-6)[:, None, None],
            ],
            dtype=float,
        ).reshape(-1, rows.shape[2])
        self.count += 1
        self.counts[:seen] += 1
        self.moments += ((both.T @ both)[:-size] / len(both) - self.moments) / self.count
        self.means[:seen] += (mean - self.means[:seen]) / self.counts[:seen]

        spreads = self.moments.diagonal()
        ridge = np.append(
            _RIDGE * np.mean(spreads[:size] * units**2) / units**2, 1e-9 * spreads[size:]
        )
        normal = self.moments[:, :-size] + np.diag(ridge + 1e-100)
        self.response = np.linalg.solve(normal, self.moments[:, -size:])
        self.response[:, size - known.shape[1] :] = known

        weights = (_inverse_sizes(gap_sizes, 1e-3) * _inverse_sizes(sizes, 1e-3))[:, None]
        batch = (
            gaps[..., -size:] * weights[..., None],
            plain.features[1:] + explored.features[1:],
            (explored.state_costs - plain.state_costs) * weights,
        )
        gaps, sums, changes = (
            np.concatenate([part, np.zeros((steps - seen, *part.shape[1:]))], dtype=np.float32)
            for part in batch
        )
        self.cost.add(gaps, sums, changes, units, self.count)

    def usual_swings(self, units: Floats, shape: tuple[int, ...]) -> Floats:
        """Random features of size 1, with the covariance of all that were learned from."""
        covariance = self.moments[: len(units), : len(units)] * np.outer(units, units)
        covariance = covariance / (covariance.trace() or 1.0) + 1e-12 * np.eye(len(units))
        normals = np.random.default_rng(int(1e3 * self.count)).standard_normal(
            (*shape, len(units)), np.float32
        )
        return np.asarray(normals @ (np.linalg.cholesky(covariance).T / units).astype(np.float32))

    def outlook(self, plain: Samples, gains: Floats, effort: Floats) -> Outlook:
        """For the law δu = gains[t] δz about the batch's means. A step costs ½ uᵀ `effort` u."""
        states, controls = (part.mean(axis=1, dtype=float) for part in plain[:2])
        (steps, actuators), size = controls.shape, states.shape[1]
        free, forced = self.response[:size].T, self.response[size:].T
        # Noise took the batch's mean off the course that was to be expected.
        departures = np.hstack([states[:-1], controls, states[1:]]) - self.means[:steps]
        drifts = departures[:, :-size] @ self.response - departures[:, -size:]
        form = 2 * self.cost.form
        pulls = self.cost.slopes[:steps] + states[1:] @ form

        found = Outlook(controls @ effort, effort @ gains, np.empty((steps, actuators, actuators)))
        slope, bend = np.zeros(size), np.zeros((size, size))  # Of the cost to come, in the state.
        for t in reversed(range(steps)):
            bend += form
            slope += pulls[t] + bend @ drifts[t]
            closed, priced = free + forced @ gains[t], gains[t].T @ found.by_state[t]
            bent = bend @ closed
            found.slopes[t] += slope @ forced
            found.by_state[t] += forced.T @ bent
            found.curvature[t] = effort + forced.T @ bend @ forced
            slope, bend = slope @ free + found.slopes[t] @ gains[t], closed.T @ bent + priced
        return found
