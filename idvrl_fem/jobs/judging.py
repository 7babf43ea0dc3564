"""The end of every job: save the policy, measure it, and write the results."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.jobs.grounds import Grounds
from idvrl_fem.jobs.messages import Messages
from idvrl_fem.learning.networks import kind_of
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.rollouts import seed_for
from idvrl_fem.model.settings import Training
from idvrl_fem.progress import doing
from idvrl_fem.results import folder
from idvrl_fem.results.curve import Curve
from idvrl_fem.results.evaluation import measure
from idvrl_fem.results.rivals import Loop, Rivals
from idvrl_fem.results.storage import read_json, write_json
from idvrl_fem.results.trained_policy import save_policy
from idvrl_fem.results.verdict import complaints
from idvrl_fem.results.writing import write_results

_log = logging.getLogger(__name__)


def finish(
    out: Path,
    grounds: Grounds,
    policy: Policy,
    settings: Training,
    curve: Curve,
    *,
    recent_gain: float,
    seconds_per_iteration: float | None,
    divergence: str | None,
    batch: int,
    plots: bool,
    messages: Messages,
    loops: list[dict[str, Any]] | None = None,
    practice: int | None = None,
) -> None:
    """`loops` are PI loops that were tuned before. New ones tune where the policy learned."""
    period = float(grounds.learned_on.time_step)
    save_policy(out / folder.POLICY, policy, curve, period, grounds.plant())
    _log.info("Evaluating on fresh rollouts.")
    with doing("Evaluating"), np.errstate(all="ignore"):
        bench = grounds.bench(policy, batch)
        grounds.watch(policy, may_restart=False)
        rivals = Rivals(len(curve.history), [Loop(**it) for it in loops or ()])
        if loops is None and rivals.are_worthwhile:
            rivals = rivals._replace(loops=grounds.tuned_loops(seed_for(settings.seed, "tune")))
        figures, course = measure(bench, policy, settings.seed, rivals)
    idle = (
        math.inf if figures["uncontrolled_blown_up_rollouts"] else figures["uncontrolled_objective"]
    )
    facts = grounds.summary(figures["objective"], idle)
    for complaint in complaints(facts | figures, course, policy, settings, recent_gain):
        _log.warning("%s", complaint)
    summary = facts | {
        "iterations": len(curve.history),
        "practice": practice or grounds.practice,
        "seconds_per_iteration": seconds_per_iteration,
        **figures,
        **{key: getattr(settings, key) for key in ("seed", "rollouts", "update", "inner_product")},
        "policy": kind_of(policy.network),
        "device": policy.mean.device.type,
        "divergence": divergence,
        "warnings": messages.warnings,
    }
    write_json(out / folder.SUMMARY, summary)
    plant = grounds.plant()
    write_results(out, curve, (plant, course.sample) if plant and course.sample else None, plots)
    messages.results(read_json(out / folder.SUMMARY), out)
