"""The end of every job: save the policy, measure it, and write the results."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.comparison import Baselines
from idvrl_fem.evaluation.evaluator import FieldEvaluator
from idvrl_fem.evaluation.margins.account import margins_and_steps
from idvrl_fem.evaluation.measure import measure
from idvrl_fem.evaluation.pi_loops import Loop
from idvrl_fem.evaluation.rails import warn_of_rails
from idvrl_fem.evaluation.verdict import complaints
from idvrl_fem.jobs.setups import Setup
from idvrl_fem.learning.journal import Outcome
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.networks import kind_of
from idvrl_fem.policy.policy import Policy
from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.reporting.report import write_report
from idvrl_fem.reporting.writing import CASES, draw_results, write_results
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import read_json, write_json
from idvrl_fem.runs.trained_policy import save_policy
from idvrl_fem.runtime.log import Log, unheard
from idvrl_fem.runtime.progress import doing

_log = Log(__name__)


def finish(
    out: Path,
    commit: Callable[[], Path],
    setup: Setup,
    policy: Policy,
    settings: LearnerSettings,
    curve: Curve,
    *,
    outcome: Outcome | None,
    stages: list[dict[str, Any]],
    seconds_per_iteration: float | None,
    divergence: str | None,
    batch: int,
    plots: bool,
    messages: Messages,
    loops: list[dict[str, Any]] | None = None,
    training_horizon: float | None = None,
) -> Path:
    """The results are built in `out`. `commit` puts them in place, and tells where, as this does.

    `loops` are PI loops that were tuned before. New ones tune where the policy learned.

    `outcome` is None if the policy was not trained just now.
    """
    period, horizon = float(setup.simulator.time_step), training_horizon or setup.training_horizon
    save_policy(out / folder.POLICY, policy, curve, period, setup.plant())
    _log.info("Evaluating on fresh rollouts.")
    with doing("Evaluating"), np.errstate(all="ignore"):
        evaluator = setup.evaluator(policy, batch)
        setup.watch(policy, may_restart=False)
        baselines = Baselines(
            len(curve.history),
            [Loop(**it) for it in loops or ()],
            was_trained=bool(outcome),
            may_learn=horizon >= 1,
            ends_by_itself=settings.iterations is None,
        )
        if loops is None and baselines.are_worthwhile:
            baselines = baselines._replace(loops=setup.tuned_loops(seed_for(settings.seed, "tune")))
        figures, course = measure(evaluator, policy, settings, baselines)
    figures["margins"], arrays, cheap = None, course.targets, evaluator.coarse or evaluator
    if isinstance(cheap, FieldEvaluator):
        warn_of_rails(cheap.simulator, policy, batch)
        if setup.is_steady and not policy.time_input:
            with doing("Finding the margins"), unheard():
                figures["margins"], more = margins_and_steps(
                    cheap.simulator, policy, baselines.loops
                )
            arrays = arrays | more
    steps = sum(it["simulated_steps"] for it in stages)
    figures["resolution"] = setup.resolution(policy, figures, steps)
    idle = (
        math.inf if figures["uncontrolled_blown_up_rollouts"] else figures["uncontrolled_objective"]
    )
    facts = setup.summary(figures["objective"], idle)
    for complaint in complaints(
        facts | figures | {"practice": horizon}, course, policy, settings, outcome or Outcome()
    ):
        _log.warning("%s", complaint)
    summary = facts | {
        "iterations": len(curve.history),
        "practice": int(horizon) if horizon % 1 == 0 else horizon,
        "seconds_per_iteration": seconds_per_iteration,
        "simulated_steps": steps,
        "stages": stages,
        "starts": list(outcome.starts) if outcome else [],
        **figures,
        **{key: getattr(settings, key) for key in ("seed", "rollouts", "update", "inner_product")},
        "as_printed": settings.as_printed,
        "policy": kind_of(policy.network),
        "uses_network": policy.uses_network,
        "device": policy.mean.device.type,
        "divergence": divergence,
        "warnings": messages.warnings,
    }
    write_json(out / folder.SUMMARY, summary)
    plant, summary, dataset = setup.plant(), read_json(out / folder.SUMMARY), None
    if plant and course.sample:
        dataset = Dataset.of(plant, CASES, course.sample, arrays, summary["units"])
    write_results(out, curve, dataset)
    try:
        if plots:
            draw_results(out, dataset)
    finally:  # The results are kept even if the drawing is interrupted.
        write_report(out)
        out = commit()
    messages.results(summary, out)
    return out
