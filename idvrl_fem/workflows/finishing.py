"""The end of every job: save the policy, measure it, and write the results."""

import logging
from pathlib import Path
from typing import Any

from idvrl_fem.learning.networks import kind_of
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator
from idvrl_fem.learning.rollouts import seed_for
from idvrl_fem.model.settings import Training
from idvrl_fem.results import folder
from idvrl_fem.results.curve import Curve
from idvrl_fem.results.evaluation import measure
from idvrl_fem.results.rivals import Loop, Rivals, tuned_loops
from idvrl_fem.results.sample import record_sample
from idvrl_fem.results.storage import read_json, write_json
from idvrl_fem.results.trained_policy import save_policy
from idvrl_fem.results.verdict import complaints
from idvrl_fem.results.writing import write_results
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.workflows.messages import Messages
from idvrl_fem.workflows.schemes import scheme_of, watch

_log = logging.getLogger(__name__)


def store_policy(out: Path, simulator: Simulator, policy: Policy, curve: Curve) -> None:
    plant = simulator.plant if isinstance(simulator, FieldSimulator) else None
    save_policy(out / folder.POLICY, policy, curve, float(simulator.time_step), plant)


def _discretization(simulator: Simulator) -> dict[str, Any]:
    if not isinstance(simulator, FieldSimulator):
        return {"problem": type(simulator).__name__, "backend": None, "engine": None, "dofs": None}
    plant = simulator.plant
    return plant.facts | {
        "precision": simulator.backend.dtype.name,
        "solver": plant.solver.method,
        "nonlinear": scheme_of(plant),
        "rho": plant.rho,
    }


def finish(
    out: Path,
    simulator: Simulator,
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
    practised: Simulator | None = None,
    practice: int = 1,
) -> None:
    """`loops` are PI loops that were tuned before. New ones tune where the policy `practised`."""
    store_policy(out, simulator, policy, curve)
    watch(simulator, policy, may_restart=False)
    tried = practised or simulator
    rivals = Rivals(len(curve.history), [Loop(**it) for it in loops or ()])
    if loops is None and rivals.are_worthwhile and isinstance(tried, FieldSimulator):
        rivals = rivals._replace(loops=tuned_loops(tried, seed_for(settings.seed, "tune")))
    figures, course = measure(simulator, policy, settings.seed, batch, rivals)
    for complaint in complaints(figures, course, policy, settings, recent_gain):
        _log.warning("%s", complaint)
    summary = _discretization(simulator) | {
        "iterations": len(curve.history),
        "practice": practised.steps // simulator.steps if practised else practice,
        "seconds_per_iteration": seconds_per_iteration,
        **figures,
        **{key: getattr(settings, key) for key in ("seed", "rollouts", "update", "inner_product")},
        "policy": kind_of(policy.network),
        "device": policy.mean.device.type,
        "divergence": divergence,
        "warnings": messages.warnings,
    }
    write_json(out / folder.SUMMARY, summary)
    sampled = None
    if isinstance(simulator, FieldSimulator):
        sampled = simulator.plant, record_sample(simulator, policy, settings.seed, course.targets)
    write_results(out, curve, sampled, plots)
    messages.results(read_json(out / folder.SUMMARY), out)
