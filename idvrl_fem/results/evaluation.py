"""Measure a policy on fresh rollouts."""

import logging
import math
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.rollouts import seed_for
from idvrl_fem.progress import side_by_side
from idvrl_fem.results.bench import MOST_ROLLOUTS, MOST_ROUGH_ROLLOUTS, Bench, Estimate, FieldBench
from idvrl_fem.results.rivals import PiLoops, Rivals, tuned_schedule
from idvrl_fem.results.robustness import over_the_ranges
from idvrl_fem.results.sample import Sample, sample_of
from idvrl_fem.results.trials import IDLE, WATCHED_ROLLOUTS, Case, FieldTrials, Trials
from idvrl_fem.simulation.references import References

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Course:
    """By step: the mean state cost, and the variance of the readings across rollouts."""

    state_costs: Floats
    variances: Floats
    sample: Sample | None = None


@np.errstate(all="ignore")
def measure(
    bench: Bench, policy: Policy, seed: int, rivals: Rivals
) -> tuple[dict[str, Any], Course]:
    """The figures of `summary.json` that come from rollouts. All cases share their noise."""
    sample_seed = seed_for(seed, "sample")
    seed, known, other = seed_for(seed, "evaluate"), bench.known, bench.for_a_thread()
    jobs = (
        lambda: bench.estimate(Case.of(policy), seed, MOST_ROLLOUTS, WATCHED_ROLLOUTS),
        lambda: (other or bench).estimate(IDLE, seed, MOST_ROUGH_ROLLOUTS, detailed=1),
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
    course = Course(controlled.state_costs, controlled.variances)
    if not isinstance(bench, FieldBench):
        return figures, course
    controlled, free = cast(tuple[FieldTrials, FieldTrials], (controlled, free))
    each = zip(controlled.performance.targets(), free.performance.finals(), strict=True)
    figures["targets"] = [target | {"uncontrolled": final} for target, final in each]
    figures["actuators"] = controlled.performance.actuators()
    if bench.coarse and result.coarse:
        figures["coarse"] = _references(bench.coarse.known) | {
            "dofs": bench.coarse.simulator.plant.facts["dofs"],
            "objective": result.coarse.objective,
            "error": result.coarse.objective / (result.objective or math.nan) - 1,
        }
    figures |= _beside_rivals(bench, result, math.inf if free.blown_up else alone.objective, rivals)
    courses, filmed = controlled.performance.courses(), [controlled, free]
    if bench.counts(0)[1] == WATCHED_ROLLOUTS:  # Cheap rollouts are filmed on noise of their own.
        filmed = [FieldTrials(bench.simulator, it.case, sample_seed, 2, 1) for it in filmed]
        for trials in filmed:
            trials.run_batch()
    sample = sample_of(bench.simulator, policy, sample_seed, [it.first for it in filmed], courses)
    return figures, replace(course, sample=sample)


def _references(known: References) -> dict[str, Any]:
    return {
        "schedule_objective": known.schedule,
        "sensor_optimal_objective": known.sensor_optimal,
        "optimal_objective": known.optimum and known.optimum.objective,
    }


def _beside_rivals(
    bench: FieldBench, result: Estimate, idle: float, rivals: Rivals
) -> dict[str, Any]:
    """Each runs on the first of the policy's noise. Searches and sweeps use the cheaper plant."""
    own, cheap = result.trials, (bench.coarse or bench).simulator

    def objective(rival: Case) -> float:
        if bench.coarse:
            found = bench.estimate(rival, own.seed, MOST_ROUGH_ROLLOUTS)
            return math.inf if found.trials.blown_up else found.objective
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
        tuned = objective(Case(f"schedule of {own.case.name}", lambda it, _: schedule(it)))
        may_idle = not np.clip(0, *cheap.bounds).any()  # Doing nothing is a schedule too.
        figures["schedule_objective"] = min(tuned, idle) if may_idle else tuned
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
