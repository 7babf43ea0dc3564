"""A linear-quadratic estimate of the cost to come, fitted to the pairs' features and costs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired.model_based.cost_fit import CostFit
from idvrl_fem.learning.paired.model_based.local_model import ErrorCost, Expansion, LocalModel
from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats

_RIDGE, _MOST_SPANS = 1e-6, 10


class Samples(NamedTuple):
    """Of one side of the pairs. `features` has one step more than the others."""

    features: Floats
    controls: Floats
    state_costs: Floats
    errors: Floats


def _inverse_sizes(squares: Floats, floor: float) -> Floats:
    """Weights that let each step count alike, however much the state grows or decays."""
    return np.asarray(1 / np.sqrt(squares + floor * squares.max() + 1e-30), np.float32)


@dataclass
class IdentifiedModel:
    """The next features are regressed on the features and the controls, over `count` batches.

    `moments` are those of the regression, and `means` each step's mean of all three. Any
    errors are regressed likewise. `moves` is the response of the features, by span of time.
    """

    count: float = 0.0
    counts: Floats = blank()
    moments: Floats = blank()
    means: Floats = blank()
    response: Floats = blank()
    by_span: Floats = blank()
    moves: Floats = blank()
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
        rows, perturbed = (
            np.dstack([part.features[:-1], part.controls, part.features[1:], part.errors])
            for part in (plain, explored)
        )
        size, seen, causes = len(units), len(rows), len(units) + plain.controls.shape[2]
        after, spans = slice(causes, causes + size), int(np.clip(seen // 6, 1, _MOST_SPANS))
        if not self.moments.size:
            self.moments = np.zeros((causes, rows.shape[2]))
            self.counts, self.means = np.zeros((steps, 1)), np.zeros((steps, rows.shape[2]))
        mean = rows.mean(axis=1, dtype=float)
        gaps, swings = perturbed - rows, rows - mean[:, None].astype(np.float32)
        gap_sizes, sizes = (
            np.square(part[..., after]).mean(axis=1) @ units**2 for part in (gaps, swings)
        )
        sizes += gap_sizes
        both = np.hstack(
            [
                gaps * _inverse_sizes(gap_sizes, 1e-6)[:, None, None],
                swings * _inverse_sizes(sizes, 1e-6)[:, None, None],
            ],
            dtype=float,
        )
        parts = (part.reshape(-1, rows.shape[2]) for part in np.array_split(both, spans))
        moments = np.array([part[:, :causes].T @ part for part in parts]) / both[..., 0].size
        self.count += 1
        self.counts[:seen] += 1
        self.moments += (moments.sum(axis=0) - self.moments) / self.count
        self.means[:seen] += (mean - self.means[:seen]) / self.counts[:seen]

        spreads = self.moments.diagonal()
        ridge = np.append(
            _RIDGE * np.mean(spreads[:size] * units**2) / units**2, 1e-9 * spreads[size:]
        )
        normal = self.moments[:, :causes] + np.diag(ridge + 1e-100)
        self.response = np.linalg.solve(normal, self.moments[:, causes:])
        self.response[:, size - known.shape[1] : size] = known
        self.moves = self.response[None, :, :size]
        if seen == steps:
            newest = moments[..., : after.stop]
            self.by_span = self.by_span if self.by_span.size else newest
            self.by_span = self.by_span + (newest - self.by_span) / self.count
            self._localize(both[:, : gaps.shape[1]], ridge, size - known.shape[1], units)
        if plain.errors.size:
            return

        weights = (_inverse_sizes(gap_sizes, 1e-3) * _inverse_sizes(sizes, 1e-3))[:, None]
        batch = (
            gaps[..., after] * weights[..., None],
            plain.features[1:] + explored.features[1:],
            (explored.state_costs - plain.state_costs) * weights,
        )
        gaps, sums, changes = (
            np.concatenate([part, np.zeros((steps - seen, *part.shape[1:]))], dtype=np.float32)
            for part in batch
        )
        self.cost.add(gaps, sums, changes, units, self.count)

    def _localize(self, gaps: Floats, ridge: Floats, fitted: int, units: Floats) -> None:
        """A nonlinear plant's response changes on its way. That counts if the gaps confirm it."""
        causes, common = len(ridge), self.response[:, : len(units)]
        normals, misses = self.by_span[..., :causes], self.by_span[..., causes:]
        changes = np.linalg.solve(
            normals + np.diag(100 * ridge + 1e-100), misses - normals @ common
        )
        changes[..., fitted:] = 0
        left = np.zeros(3)
        for part, change in zip(np.array_split(gaps, len(changes)), changes, strict=True):
            after = part[..., causes : causes + len(units)]
            missed = after - part[..., :causes] @ common
            left += [
                np.square(it * units).sum()
                for it in (after, missed, missed - part[..., :causes] @ change)
            ]
        is_confirmed = left[1] > max(1e-5 * left[0], 2 * left[2])
        if is_confirmed:
            self.moves = common + changes

    def usual_swings(self, units: Floats, shape: tuple[int, ...]) -> Floats:
        """Random features of size 1, with the covariance of all that were learned from."""
        covariance = self.moments[: len(units), : len(units)] * np.outer(units, units)
        covariance = covariance / (covariance.trace() or 1.0) + 1e-12 * np.eye(len(units))
        normals = np.random.default_rng(int(1e3 * self.count)).standard_normal(
            (*shape, len(units)), np.float32
        )
        return np.asarray(normals @ (np.linalg.cholesky(covariance).T / units).astype(np.float32))

    def model(
        self, plain: Samples, effort: Floats, blocks: list[ErrorBlock], objective: float
    ) -> LocalModel:
        """A step costs ½ uᵀ `effort` u, and what the errors do or else what was fitted."""
        states, controls, errors = (
            part.mean(axis=1, dtype=float) for part in (*plain[:2], plain.errors)
        )
        steps, size = len(controls), states.shape[1]
        moves, causes = self.response[:, :size], len(self.response)
        # Noise took the batch's mean off the course that was to be expected.
        departures = np.hstack([states[:-1], controls, states[1:], errors]) - self.means[:steps]
        drifts = departures[:, :causes] @ self.response - departures[:, causes:]
        cost: ErrorCost | Expansion
        if blocks:
            cost = ErrorCost(
                blocks, self.response[:, size:], plain.errors + drifts[:, None, size:], objective
            )
        else:
            form = 2 * self.cost.form
            pulls = (self.cost.slopes[:steps] + (states[1:] + drifts) @ form) @ moves.T
            cost = Expansion(
                pulls,
                (moves @ form @ moves.T)[None],
                np.ones((steps, 1)),
                moves[:, :0],
                np.zeros((steps, 0)),
            )
        spans = np.array_split(np.arange(steps), len(self.moves))
        by_step = [own for own, span in zip(self.moves, spans, strict=True) for _ in span]
        return LocalModel(by_step, drifts[:, :size], controls, effort, cost)
