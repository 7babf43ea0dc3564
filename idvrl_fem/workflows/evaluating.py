"""Evaluate a trained policy, perhaps on another discretization."""

from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from idvrl_fem import launchers
from idvrl_fem.errors import InputError, unknown_name
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.team import Team
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.model.settings import Training
from idvrl_fem.plant.plant import Plant
from idvrl_fem.results import folder, problem_store
from idvrl_fem.results.curve import Curve
from idvrl_fem.results.run import Run, result_file
from idvrl_fem.results.storage import write_arrays, write_json
from idvrl_fem.results.trained_policy import restore_policy
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.workflows.devices import placed_simulator, plain_memory_errors
from idvrl_fem.workflows.finishing import finish
from idvrl_fem.workflows.messages import Messages
from idvrl_fem.workflows.preparation import build_plant, one_thread_pool, with_settings
from idvrl_fem.workflows.provenance import provenance
from idvrl_fem.workflows.resuming import source_of
from idvrl_fem.workflows.schemes import implicit, implicit_if_need_be, watch

_SETTINGS: tuple[str, ...] = (
    "backend",
    "engine",
    "degree",
    "element",
    "cells",
    "lumped",
    "nonlinear",
)
_SETTINGS += ("seed", "device", "precision", "solver")


def evaluate(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    problem: Problem | None = None,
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
    `settings` may change the discretization, the seed and the device.
    """
    launchers.ranks()  # Refuses mpiexec.
    run = run if isinstance(run, Run) else Run(run)
    for key in set(settings) - set(_SETTINGS):
        raise InputError(unknown_name("setting", key, _SETTINGS))
    trained_on = run.problem
    path = (
        Path(out)
        if out is not None
        else folder.default_folder(f"{trained_on.name}-evaluation", overwrite)
    )
    if path.resolve() == run.path.resolve():
        raise InputError(f"{path} is the run itself. Give another --out")
    if not overwrite:
        folder.refuse_if_taken(path, "Give --overwrite or another --out")
    policy, saved, _ = restore_policy(result_file(run, folder.POLICY), network)
    with Messages(verbose) as messages, one_thread_pool(), plain_memory_errors():
        # The machine and the mesh may be others now, so these are chosen anew.
        anew = trained_on.training.replace(engine="auto", device="auto", solver="auto")
        problem = trained_on.replace(training=anew) if problem is None else problem
        problem = with_settings(remesh(problem, mesh, resolution), settings)
        if (problem.steps, problem.time_step) != (trained_on.steps, trained_on.time_step):
            raise InputError(
                f"the policy was trained for {trained_on.steps} steps of {trained_on.time_step:g}, "
                f"and this problem has {problem.steps} of {problem.time_step:g}"
            )
        before = run.summary if (run.path / folder.SUMMARY).is_file() else {}
        plant = build_plant(problem)
        if (plant.readings.shape, plant.drive.count) != (policy.mean.shape, len(policy.offset)):
            raise InputError(
                f"the policy has {len(policy.offset)} actuators and sees "
                f"{tuple(policy.mean.shape)}, but on this mesh there are {plant.drive.count} "
                f"and {plant.readings.shape}. Use a mesh of the same shape"
            )
        if before.get("nonlinear") == "implicit" and problem.training.nonlinear == "auto":
            plant = implicit(plant)
        simulator = implicit_if_need_be(
            plant, partial(_watched, policy, problem.resolved_training, network)
        )
        with folder.claimed(path):
            folder.clear(path)
            write_arrays(path / folder.MESH, *problem_store.mesh_arrays(problem))
            record = {"problem": problem_store.describe(problem), "source": source_of(problem)}
            write_json(path / folder.RECORD, provenance(problem.training) | record)
            finish(
                *(path, simulator, policy, problem.training, Curve.stored(saved)),
                recent_gain=0.0,
                seconds_per_iteration=before.get("seconds_per_iteration"),
                divergence=before.get("divergence"),
                batch=problem.training.rollouts,
                plots=plots,
                messages=messages,
            )
    return Run(path)


def _watched(
    policy: Policy, settings: Training, network: nn.Module | None, plant: Plant
) -> FieldSimulator:
    simulator, device = placed_simulator(plant, settings, network, Team())
    watch(simulator, policy.to(device))
    return simulator
