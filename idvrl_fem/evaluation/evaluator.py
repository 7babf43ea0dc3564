"""Where a controller's objective is estimated, and with how many rollouts."""

import math
from dataclasses import dataclass
from functools import cached_property

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.evaluation.rollouts import (
    WATCHED_ROLLOUTS,
    Case,
    ControlVariate,
    EvaluationRollouts,
    FieldRollouts,
)
from idvrl_fem.optimum.references import References, references
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.simulation.simulator import FieldSimulator

MOST_ROLLOUTS, MOST_ROUGH_ROLLOUTS = 20_000, 1000
# In unknowns times steps: a rollout that is costly, and all of an estimate's together.
_COSTLY, _BUDGET = 2e6, 1e9


@dataclass(frozen=True)
class Estimate:
    sampled: EvaluationRollouts
    objective: float
    error: float
    coarse: "Estimate | None" = None


@dataclass(frozen=True)
class Evaluator:
    """For a simulator that reports nothing but its costs."""

    simulator: Simulator
    batch: int

    @cached_property
    def known(self) -> References:
        return References()

    def for_a_thread(self) -> "Evaluator | None":
        """One that can run at the same time, if that pays."""
        return None

    def estimate(self, case: Case, seed: int, most: int, detailed: int = 0) -> Estimate:
        sampled = EvaluationRollouts(
            self.simulator, case, seed, self.batch + self.batch % 2, detailed
        )
        return Estimate(sampled, *sampled.estimate(WATCHED_ROLLOUTS, most))


@dataclass(frozen=True)
class FieldEvaluator(Evaluator):
    """`coarse` is a cheap stand-in, and `shadow` the same under the noise of `simulator`."""

    simulator: FieldSimulator
    coarse: "FieldEvaluator | None" = None
    shadow: FieldSimulator | None = None

    @cached_property
    def known(self) -> References:
        return references(self.simulator.plant, self.simulator.starts)

    def counts(self, most: int) -> tuple[int, int, int]:
        """The size of a batch, and the least and the most rollouts."""
        plant = self.simulator.plant
        if plant.is_deterministic:  # One batch meets all of its starts.
            return LANES, LANES, LANES
        if (work := plant.size * plant.steps) > _COSTLY or self.coarse:
            return LANES, LANES, max(2 * LANES, int(min(_BUDGET / work, most)))
        # Ranges spread the objective too far for any number of rollouts to pin it down.
        most = min(most, MOST_ROUGH_ROLLOUTS) if plant.ranges else most
        return self.batch + self.batch % 2, WATCHED_ROLLOUTS, most

    def for_a_thread(self) -> "FieldEvaluator | None":
        if (other := self.simulator.copy_for_a_thread(self.counts(0)[0])) is None:
            return None
        coarse = self.coarse and FieldEvaluator(self.coarse.simulator.copy(), self.batch)
        return FieldEvaluator(other, self.batch, coarse, self.shadow and self.shadow.copy())

    def estimate(self, case: Case, seed: int, most: int, detailed: int = 0) -> Estimate:
        (batch, least, limit), simulator = self.counts(most), self.simulator
        kind, control_variate, rough = FieldRollouts if detailed else EvaluationRollouts, None, None
        if self.coarse and self.shadow:
            rough = self.coarse.estimate(case, seed_for(seed, "coarse"), most)
            control_variate = ControlVariate(
                EvaluationRollouts(self.shadow, case, seed, batch), rough.objective, rough.error
            )
        elif most == MOST_ROLLOUTS and (law := self.known.optimum):
            best = Case("optimum", lambda *_: lambda k, _: law.control(simulator.states(True), k))
            control_variate = ControlVariate(
                EvaluationRollouts(simulator, best, seed, batch), law.objective, 0.0
            )
        sampled = kind(simulator, case, seed, batch, detailed)
        objective, error = sampled.estimate(least, limit, control_variate)
        is_exact = simulator.plant.is_deterministic and math.isfinite(error)
        return Estimate(sampled, objective, 0.0 if is_exact else error, rough)
