"""Measure a policy on fresh rollouts."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from idvrl_fem.evaluation.comparison import Baselines, Comparison
from idvrl_fem.evaluation.evaluator import (
    MOST_ROLLOUTS,
    MOST_ROUGH_ROLLOUTS,
    Evaluator,
    FieldEvaluator,
)
from idvrl_fem.evaluation.rollouts import (
    IDLE,
    WATCHED_ROLLOUTS,
    Case,
    FieldRollouts,
)
from idvrl_fem.evaluation.sample import Sample, sample_of
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.optimum.references import References
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Episodic
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.runtime.arrays import Arrays, Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import side_by_side

_log = Log(__name__)


@dataclass(frozen=True)
class Course:
    """By step: the mean state cost, and the variance of the readings across rollouts.

    `targets` has the `courses` and `spreads` of `Performance`, and the sample's `traces`: its
    means over the targets, shaped (cases, targets, steps).
    """

    state_costs: Floats
    variances: Floats
    sample: Sample | None = None
    targets: Arrays = field(default_factory=dict)


@np.errstate(all="ignore")
def measure(
    evaluator: Evaluator, policy: Policy, settings: LearnerSettings, baselines: Baselines
) -> tuple[dict[str, Any], Course]:
    """The figures of `summary.json` that come from rollouts. All cases share their noise."""
    sample_seed, seed = seed_for(settings.seed, "sample"), seed_for(settings.seed, "evaluate")
    known, other = evaluator.known, evaluator.for_a_thread()
    jobs = (
        lambda: evaluator.estimate(Case.of(policy), seed, MOST_ROLLOUTS, WATCHED_ROLLOUTS),
        lambda: (other or evaluator).estimate(IDLE, seed, MOST_ROUGH_ROLLOUTS, detailed=1),
    )
    result, alone = side_by_side(*jobs) if other else (job() for job in jobs)
    controlled, free = result.sampled, alone.sampled
    total, state_cost = controlled.sound.sum(axis=0)
    figures: dict[str, Any] = {
        "objective": result.objective,
        "objective_stderr": result.error,
        "state_cost": float(result.objective * (state_cost / total if total else 1)),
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
    comparison, idle = Comparison(evaluator, result, settings), alone.objective
    figures |= comparison.with_other_policies(
        policy, math.inf if free.blown_up else idle, baselines
    )
    course = Course(controlled.state_costs, controlled.variances)
    if isinstance(evaluator.simulator, Episodic):  # Its task may well be to go far.
        course = replace(course, variances=0 * course.variances)
    if not isinstance(evaluator, FieldEvaluator):
        return figures, course
    controlled, free = cast(tuple[FieldRollouts, FieldRollouts], (controlled, free))
    each = zip(controlled.performance.targets(), free.performance.finals(), strict=True)
    figures["targets"] = [target | {"uncontrolled": final} for target, final in each]
    figures["actuators"] = controlled.performance.actuators()
    if evaluator.coarse and result.coarse:
        figures["coarse"] = _references(evaluator.coarse.known) | {
            "dofs": evaluator.coarse.simulator.plant.facts["dofs"],
            "objective": result.coarse.objective,
            "error": result.coarse.objective / (result.objective or math.nan) - 1,
        }
    figures |= comparison.with_pi_loops(baselines.loops)
    if steady := figures.pop("without_jumps"):
        for target, own in zip(figures["targets"], steady["targets"], strict=True):
            target |= {key: own[key] for key in ("met", "judged_error") if key in own}
    filmed = [controlled, free]
    if evaluator.counts(0)[1] == WATCHED_ROLLOUTS:  # Cheap ones are filmed on noise of their own.
        filmed = [FieldRollouts(evaluator.simulator, it.case, sample_seed, 2, 1) for it in filmed]
        for sampled in filmed:
            sampled.run_batch()
    films, performance = [it.first for it in filmed], controlled.performance
    targets = {"courses": performance.courses(), "spreads": performance.spreads()}
    targets["traces"] = np.array([it["values"][:, :, 0, 0].T for it in films])
    sample = sample_of(evaluator.simulator, films, [controlled.moments, free.moments])
    return figures, replace(course, sample=sample, targets=targets)


def _references(known: References) -> dict[str, Any]:
    return {
        "schedule_objective": known.schedule,
        "sensor_optimal_objective": known.sensor_optimal,
        "optimal_objective": known.optimum and known.optimum.objective,
    }
