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
from idvrl_fem.rollout.protocols import Episodic, Simulator, work_of
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.simulation.simulator import FieldSimulator

MOST_ROLLOUTS, MOST_ROUGH_ROLLOUTS = 20_000, 1000
# In unknowns times steps: a rollout that is costly, and all of an estimate's together.
_COSTLY, _BUDGET = 2e6, 1e9
_LONG = 2000  # One rollout of so many periods is already a mean of many samples.
# Nothing tells what a user's simulator costs but the clock. An estimate may take so long.
_SECONDS, _LEAST_EPISODES = 20.0, 6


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
    coarse: "FieldEvaluator | None" = None

    @cached_property
    def known(self) -> References:
        return References()

    @property
    def is_costly(self) -> bool:
        return work_of(self.simulator) > _COSTLY

    @property
    def set_points(self) -> list[int]:
        """The numbers of the readings that tell them."""
        return []

    def counts(self, most: int) -> tuple[int, int, int]:
        """The size of a batch, and the least and the most rollouts."""
        batch, simulator = self.batch, self.simulator
        if isinstance(simulator, Episodic):
            affordable = _SECONDS / 2 / (simulator.seconds_per_step * simulator.steps or 1e-9)
            batch = min(batch, max(int(affordable), _LEAST_EPISODES))
        return batch + batch % 2, WATCHED_ROLLOUTS, most

    def is_slow(self, estimate: Estimate) -> bool:
        """Whether the 200 batches that learned baselines take would be too long a wait."""
        sampled = estimate.sampled
        return sampled.seconds / sampled.rollouts * self.batch > _SECONDS / 200

    def for_a_thread(self) -> "Evaluator | None":
        """One that can run at the same time, if that pays."""
        return None

    def estimate(self, case: Case, seed: int, most: int, detailed: int = 0) -> Estimate:
        batch, least, most = self.counts(most)
        sampled = EvaluationRollouts(self.simulator, case, seed, batch, detailed)
        return Estimate(sampled, *sampled.estimate(least, most, seconds=_SECONDS))


@dataclass(frozen=True)
class FieldEvaluator(Evaluator):
    """`coarse` is a cheap stand-in, and `shadow` the same under the noise of `simulator`."""

    simulator: FieldSimulator
    shadow: FieldSimulator | None = None

    @cached_property
    def known(self) -> References:
        return references(self.simulator.plant, self.simulator.starts)

    @property
    def set_points(self) -> list[int]:
        plant = self.simulator.plant
        fields, each = plant.readings.shape[0], math.prod(plant.readings.shape[1:])
        return [each * k for k in range(fields - sum(it.seen for it in plant.ranges), fields)]

    def counts(self, most: int) -> tuple[int, int, int]:
        plant = self.simulator.plant
        if plant.is_deterministic:  # One batch meets all of its starts.
            return LANES, LANES, LANES
        if (
            (work := plant.size * plant.steps) > _COSTLY
            or self.coarse
            or self.simulator.steps > _LONG
        ):
            return LANES, LANES, max(2 * LANES, int(min(_BUDGET / work, most)))
        # Ranges may spread the objective so far that pinning it down would not be worth the time.
        affordable = max(MOST_ROUGH_ROLLOUTS, int(_BUDGET / 10 / work))
        return super().counts(min(most, affordable) if plant.ranges else most)

    def is_slow(self, estimate: Estimate) -> bool:
        return False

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
