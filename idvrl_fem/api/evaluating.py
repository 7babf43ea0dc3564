"""Evaluate a trained policy, perhaps on another discretization."""

from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from idvrl_fem.api.black_box import evaluate_on
from idvrl_fem.jobs.controllers import check_fit
from idvrl_fem.jobs.finishing import finish
from idvrl_fem.jobs.job import job
from idvrl_fem.jobs.plants import (
    DISCRETIZATION_KEYS,
    build_plant,
    files_read_for,
    varied,
    with_settings,
)
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.resuming import source_of
from idvrl_fem.jobs.schemes import implicit, implicit_if_need_be, scheme_of
from idvrl_fem.jobs.setups import ProblemSetup
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.policy import Policy
from idvrl_fem.reporting.results import Run
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runs import folder, problem_store
from idvrl_fem.runs.cache import cached_rollouts
from idvrl_fem.runs.claim import claimed
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.default_folder import distance_to_run, folder_for
from idvrl_fem.runs.run import doubts_about, result_file, summary_so_far
from idvrl_fem.runs.storage import write_arrays, write_json
from idvrl_fem.runs.trained_policy import restore_policy
from idvrl_fem.runtime import launchers
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.runtime.threads import one_thread_pool

_log = Log(__name__)


def evaluate(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    problem: Problem | None = None,
    simulator: Simulator | None = None,
    parameters: dict[str, Any] | None = None,
    duration: float | None = None,
    mesh: Mesh | str | Path | None = None,
    resolution: int | None = None,
    network: nn.Module | None = None,
    overwrite: bool = False,
    plots: bool = True,
    verbose: bool = True,
    **settings: Any,
) -> Run:
    """Run the policy unchanged on fresh rollouts, and write a run folder of its own.

    `problem` stands in for the run's own. A run of `from_ufl` needs it, as it holds no code.
    A run of `train_black_box` needs a `simulator`. `parameters` gives some of a problem's other
    values. `settings` may change the discretization, the seed and the device.
    """
    launchers.ranks()  # Refuses mpiexec.
    run = run if isinstance(run, Run) else Run(run)
    for key in set(settings) - set(DISCRETIZATION_KEYS):
        raise InputError(unknown_name("setting", key, DISCRETIZATION_KEYS))
    if out is not None and Path(out).resolve() == run.path.resolve():
        raise InputError(f"{out} is the run itself. Give another --out")
    if problem is not None and not isinstance(problem, Problem):
        problem, simulator = None, problem
    if simulator is not None:
        given = {"problem": problem, "parameters": parameters, "duration": duration, "mesh": mesh}
        given |= {"resolution": resolution} | settings
        for key in {key for key, it in given.items() if it is not None} - {"seed"}:
            raise InputError(f"{key} is for a problem, and a simulator takes only seed")
        return evaluate_on(simulator, run, out, network, overwrite, plots, verbose, **settings)
    trained_on = run.problem
    policy, saved, _ = restore_policy(result_file(run, folder.POLICY), network)
    posed = problem or trained_on
    distance = distance_to_run(posed.name, source_of(posed), settings.get("seed"), True)

    def is_replaceable(path: Path) -> Any:
        return None if path.resolve() == run.path.resolve() else distance(path)

    with (
        job(one_thread_pool(network), verbose) as messages,
        folder_for(
            out, f"{trained_on.name}-evaluation", is_replaceable if overwrite else None
        ) as path,
        claimed(path, files_read_for(posed)) as claim,
    ):
        if not overwrite:
            claim.refuse_if_taken("Give --overwrite or another --out")
        if not (before := summary_so_far(run)):
            _log.warning("%s", *doubts_about(run))
        # The machine and the mesh may be others now, so these are chosen anew.
        anew = trained_on.training.replace(engine="auto", device="auto", solver="auto")
        if problem is None:
            problem = trained_on.replace(training=anew)
            if problem.noise.fluctuation and before.get("rho"):  # The noise stays as it was.
                problem = problem.replace(
                    noise=problem.noise.replace(fluctuation=None, rho=before["rho"])
                )
        problem = varied(problem, parameters or {}, duration)
        problem = with_settings(remesh(problem, mesh, resolution), settings)
        problem.require_task()
        plant = build_plant(problem)
        check_fit(policy, trained_on.period, problem, plant)
        if before.get("nonlinear") == "implicit" and problem.training.nonlinear == "auto":
            plant = implicit(plant)
        setup = implicit_if_need_be(plant, partial(_watched, policy, problem, network))
        with cached_rollouts(path, problem, scheme_of(setup.plant())):
            aside = claim.cleared_aside()
            write_arrays(aside / folder.MESH, *problem_store.mesh_arrays(problem))
            record = {"problem": problem_store.describe(problem), "source": source_of(problem)}
            write_json(aside / folder.RECORD, provenance(problem.training) | record)
            finish(
                *(
                    aside,
                    claim.commit,
                    setup,
                    policy,
                    problem.training.part(LearnerSettings),
                    Curve.stored(saved),
                ),
                outcome=None,
                stages=before.get("stages", []),
                seconds_per_iteration=before.get("seconds_per_iteration"),
                divergence=before.get("divergence"),
                batch=problem.training.rollouts,
                plots=plots,
                messages=messages,
                loops=before.get("pi_loops") if posed is trained_on else _fitting(before, problem),
                training_horizon=before.get("practice", trained_on.training_horizon),
            )
    return Run(path)


def _fitting(summary: dict[str, Any], problem: Problem) -> list[dict[str, Any]]:
    """The run's PI loops meet another plant as they are, since its policy does."""
    loops: list[dict[str, Any]] = summary.get("pi_loops") or []
    wanted = {k for k, it in enumerate(problem.targets) if it.value is not None}
    return loops if all(it["target"] in wanted for it in loops) else []


def _watched(
    policy: Policy, problem: Problem, network: nn.Module | None, plant: Plant
) -> ProblemSetup:
    setup = ProblemSetup(problem, plant, network, Ranks(), {})
    setup.watch(policy.to(setup.device))
    return setup
