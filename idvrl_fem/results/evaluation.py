"""Measure a policy on fresh rollouts."""

import logging
import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator
from idvrl_fem.learning.rollouts import seed_for
from idvrl_fem.progress import side_by_side
from idvrl_fem.results.rivals import PiLoops, Rivals, tuned_schedule
from idvrl_fem.results.robustness import over_the_ranges
from idvrl_fem.results.sample import Sample, sample_of
from idvrl_fem.results.trials import IDLE, WATCHED_ROLLOUTS, Case, Trials
from idvrl_fem.simulation.references import References, references
from idvrl_fem.simulation.simulator import FieldSimulator

_log = logging.getLogger(__name__)
_MOST_ROLLOUTS, _MOST_IDLE_ROLLOUTS = 20_000, 1000
# In unknowns times steps: a rollout that is costly, and all of an estimate's together.
_COSTLY, _BUDGET = 2e6, 1e9


@dataclass(frozen=True)
class Course:
    """By step: the mean state cost, and the variance of the readings across rollouts."""

    state_costs: Floats
    variances: Floats
    sample: Sample | None = None


@dataclass(frozen=True)
class Bench:
    """A policy is judged on `simulator`, in batches of this size.

    `coarse` is a cheap stand-in for it, and `shadow` the same under the noise of `simulator`.
    """

    simulator: Simulator
    batch: int
    coarse: "Bench | None" = None
    shadow: FieldSimulator | None = None

    @cached_property
    def known(self) -> References:
        simulator = self.simulator
        return (
            references(simulator.plant, simulator.starts)
            if isinstance(simulator, FieldSimulator)
            else References()
        )

    def counts(self, most: int) -> tuple[int, int, int]:
        """The size of a batch, and the least and the most rollouts."""
        batch = self.batch + self.batch % 2
        if not isinstance(self.simulator, FieldSimulator):
            return batch, WATCHED_ROLLOUTS, most
        plant = self.simulator.plant
        if plant.is_deterministic:  # One batch meets all of its starts.
            return LANES, LANES, LANES
        if (work := plant.size * plant.steps) > _COSTLY or self.coarse:
            return LANES, LANES, int(np.clip(_BUDGET / work, 2 * LANES, most))
        # Ranges spread the objective too far for any number of rollouts to pin it down.
        return batch, WATCHED_ROLLOUTS, min(most, _MOST_IDLE_ROLLOUTS) if plant.ranges else most

    def double(self) -> "Bench | None":
        """One that can run at the same time, if that pays."""
        simulator, coarse = self.simulator, self.coarse
        if not isinstance(simulator, FieldSimulator) or not (
            other := simulator.double(self.counts(0)[0])
        ):
            return None
        if coarse is None or self.shadow is None:
            return Bench(other, self.batch)
        assert isinstance(coarse.simulator, FieldSimulator)
        return Bench(
            other, self.batch, Bench(coarse.simulator.copy(), self.batch), self.shadow.copy()
        )

    def estimate(self, case: Case, seed: int, most: int, detailed: int = 0) -> "Estimate":
        batch, least, limit = self.counts(most)
        trials, beside, rough = Trials(self.simulator, case, seed, batch, detailed), None, None
        if self.coarse and self.shadow:
            rough = self.coarse.estimate(case, seed_for(seed, "coarse"), most)
            beside = Trials(self.shadow, case, seed, batch), rough.objective, rough.error
        elif most == _MOST_ROLLOUTS and (law := self.known.optimum):
            simulator: Any = self.simulator
            best = Case("optimum", lambda *_: lambda k, _: law.control(simulator.states(True), k))
            beside = Trials(simulator, best, seed, batch), law.objective, 0.0
        objective, error = trials.estimate(least, limit, beside)
        return Estimate(
            trials,
            objective,
            0.0 if least == limit == LANES and math.isfinite(error) else error,
            rough,
        )


@dataclass(frozen=True)
class Estimate:
    trials: Trials
    objective: float
    error: float
    coarse: "Estimate | None"


@np.errstate(all="ignore")
def measure(
    bench: Bench, policy: Policy, seed: int, rivals: Rivals
) -> tuple[dict[str, Any], Course]:
    """The figures of `summary.json` that come from rollouts. All cases share their noise."""
    seed, known, other = seed_for(seed, "evaluate"), bench.known, bench.double()
    jobs = (
        lambda: bench.estimate(Case.of(policy), seed, _MOST_ROLLOUTS, WATCHED_ROLLOUTS),
        lambda: (other or bench).estimate(IDLE, seed, _MOST_IDLE_ROLLOUTS, detailed=1),
    )
    result, alone = side_by_side(*jobs) if other else (job() for job in jobs)
    controlled, free = result.trials, alone.trials
    sampled, state_cost = controlled.sound.sum(axis=0)
    figures: dict[str, Any] = {
        "objective": result.objective,
        "objective_stderr": result.error,
        "state_cost": float(result.objective * (state_cost / sampled if sampled else 1)),
        "uncontrolled_objective": alone.objective,
        **_references(known),
        "evaluation_rollouts": controlled.rollouts,
        "blown_up_rollouts": controlled.blown_up,
        "uncontrolled_blown_up_rollouts": free.blown_up,
        "pi_objective": None,
        "targets": [],
        "actuators": [],
        "coarse": None,
    }
    if free.blown_up:
        _log.info(
            "With no control, %d of %d rollouts blew up or were paired with one that did. They "
            "are left out of that objective.",
            *(free.blown_up, free.rollouts),
        )
    if not (controlled.performance and free.performance):
        return figures, Course(controlled.state_costs, controlled.variances)
    assert isinstance(bench.simulator, FieldSimulator)
    each = zip(controlled.performance.targets(), free.performance.finals(), strict=True)
    figures["targets"] = [target | {"uncontrolled": final} for target, final in each]
    figures["actuators"] = controlled.performance.actuators()
    if bench.coarse and result.coarse:
        assert isinstance(bench.coarse.simulator, FieldSimulator)
        figures["coarse"] = _references(bench.coarse.known) | {
            "dofs": bench.coarse.simulator.plant.facts["dofs"],
            "objective": result.coarse.objective,
            "error": result.coarse.objective / (result.objective or math.nan) - 1,
        }
    figures |= _beside_rivals(bench, result, rivals)
    films, courses = (controlled.first, free.first), controlled.performance.courses()
    sample = sample_of(bench.simulator, policy, seed, films, courses)
    return figures, Course(controlled.state_costs, controlled.variances, sample)


def _references(known: References) -> dict[str, Any]:
    return {
        "schedule_objective": known.schedule,
        "sensor_optimal_objective": known.sensor_optimal,
        "optimal_objective": known.optimum and known.optimum.objective,
    }


def _beside_rivals(bench: Bench, result: Estimate, rivals: Rivals) -> dict[str, Any]:
    """Each runs on the first of the policy's noise. Searches and sweeps use the cheaper plant."""
    own, cheap = result.trials, (bench.coarse or bench).simulator
    assert isinstance(cheap, FieldSimulator)

    def objective(rival: Case) -> float:
        trials, least = Trials(own.simulator, rival, own.seed, own.batch), bench.counts(0)[1]
        mean = trials.estimate(least, least)[0]
        alike = own.pairs[: len(trials.pairs), 0].mean()
        # The same luck befell both, as far as their costs are alike.
        luck = (alike - result.objective) * min(1.0, mean / alike) if alike > 0 else 0.0
        return math.inf if trials.blown_up else float(mean - luck)

    is_exact, steer = bench.known.schedule is not None, own.case.on(cheap, own.batch)
    figures: dict[str, Any] = {"schedule_is_exact": is_exact}
    if not is_exact and rivals.are_worthwhile:
        # On a linear plant the policy's mean controls need no tuning.
        trials = 0 if (bench.coarse or bench).known.optimum else min(rivals.iterations // 4, 25)
        schedule = tuned_schedule(cheap, steer, own.batch, seed_for(own.seed, "tune"), trials)
        figures["schedule_objective"] = objective(
            Case(f"schedule of {own.case.name}", lambda it, _: schedule(it))
        )
    loops = (
        Case(repr(rivals.loops), lambda it, _: PiLoops(it, rivals.loops)) if rivals.loops else None
    )
    figures |= {
        "pi_objective": loops and objective(loops),
        "pi_loops": [*map(asdict, rivals.loops)],
    }
    return figures | over_the_ranges(
        cheap, steer, loops.on(cheap, own.batch) if loops else None, own.seed, own.batch
    )
