"""A linear model of the plant near its present course, fitted to the pairs of several batches."""

from dataclasses import dataclass, field

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.refine.cost_fit import CostFit
from idvrl_fem.learning.paired.refine.costs import ErrorCost, QuadraticCost
from idvrl_fem.learning.paired.refine.local_model import LocalModel
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats


@dataclass
class IdentifiedModel:
    """`moments` are those of the regression over `count` batches, and `means` each step's row.

    `cost` is fitted only if the simulator hides its errors.
    """

    count: float = 0.0
    counts: Floats = blank()
    moments: Floats = blank()
    means: Floats = blank()
    cost: CostFit = field(default_factory=CostFit)

    def forget(self, kept: float) -> None:
        self.count, self.counts = kept * self.count, kept * self.counts
        self.cost.fade(max(kept, 0.3))

    def learn(self, batch: Transitions, cost_gaps: Floats | None, steps: int) -> None:
        """The batch may end before the last of the `steps`. `cost_gaps` are its state costs'."""
        seen, moments = len(batch.rows), batch.moments(batch.gaps) + batch.moments(batch.swings)
        if not self.moments.size:
            self.moments, self.counts = np.zeros_like(moments), np.zeros((steps, 1))
            self.means = np.zeros((steps, moments.shape[1]))
        self.count += 1
        self.counts[:seen] += 1
        self.moments += (moments - self.moments) / self.count
        self.means[:seen] += (batch.means - self.means[:seen]) / self.counts[:seen]
        if cost_gaps is not None:
            self.cost.add(batch, cost_gaps, steps, self.count)

    def usual_swings(self, units: Floats, shape: tuple[int, ...]) -> Floats:
        """Random features of size 1, with the covariance of all that were learned from."""
        covariance = self.moments[: len(units), : len(units)] * np.outer(units, units)
        covariance = covariance / (covariance.trace() or 1.0) + 1e-12 * np.eye(len(units))
        normals = np.random.default_rng(int(1e3 * self.count)).standard_normal(
            (*shape, len(units)), np.float32
        )
        return np.asarray(normals @ (np.linalg.cholesky(covariance).T / units).astype(np.float32))

    def model(
        self,
        batch: Transitions,
        effort: Floats,
        blocks: list[ErrorBlock],
        objective: float,
        varies: bool,
    ) -> LocalModel:
        """A step costs ½ uᵀ `effort` u, and what the errors do or else what was fitted.

        A response that `varies` on the way is fitted for each span of time.
        """
        steps, size, causes = len(batch.rows), batch.size, batch.causes
        response = batch.solved(self.moments, constants.MODEL_RIDGE)
        can_vary = varies and steps == len(self.means)
        by_span = batch.by_span(response) if can_vary else response[None, :, :size]
        spans = np.array_split(np.arange(steps), len(by_span))
        moves = [own for own, span in zip(by_span, spans, strict=True) for _ in span]
        # Noise took the batch's mean off the course that was to be expected.
        departures = batch.means - self.means[:steps]
        drifts = departures[:, :causes] @ response - departures[:, causes:]
        for own, span in zip(by_span - response[:, :size], spans, strict=True):
            drifts[span, :size] += departures[span, :causes] @ own
        cost: ErrorCost | QuadraticCost
        if blocks:
            errors = batch.rows[..., causes + size :] + drifts[:, None, size:]
            cost = ErrorCost(blocks, response[:, size:], errors, objective)
        else:
            course = batch.means[:, causes:] + drifts
            cost = self.cost.near(course, response, batch.units, objective)
        return LocalModel(moves, drifts[:, :size], batch.means[:, size:causes], effort, cost)
