"""Train a controller for a problem."""

import logging
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from idvrl_fem.jobs import resuming
from idvrl_fem.jobs.devices import plain_memory_errors
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.schemes import implicit, implicit_if_need_be, scheme_of
from idvrl_fem.jobs.setups import ProblemSetup
from idvrl_fem.jobs.training_loop import Callback, Destination, train_to_the_end
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.plant.horizon import prolonged
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.runs import folder, problem_store
from idvrl_fem.runs.cache import cached_rollouts
from idvrl_fem.runs.run import Run
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import joined_ranks
from idvrl_fem.runtime.threads import one_thread_pool

_log = logging.getLogger(__name__)


def train(
    problem: Problem,
    out: str | Path | None = None,
    *,
    mesh: Mesh | str | Path | None = None,
    resolution: int | None = None,
    network: nn.Module | None = None,
    resume: bool = False,
    overwrite: bool = False,
    plots: bool = True,
    verbose: bool = True,
    callback: Callback | None = None,
    **settings: Any,
) -> Run:
    """Learn a policy, evaluate it, and write the run folder `out` (by default `runs/NAME`).

    `settings` are the keys of `Training`, and override the problem's own. `network` is your own
    torch module, from (batch, fields, *sensors) to (batch, actuators); it is trained in place.
    `callback(iteration, objective)` is called after each iteration, and True ends the training.
    Raises `DivergenceError` if training blows up, after saving the last good policy.
    """
    problem.require_task()
    path = (
        Path(out) if out is not None else folder.default_folder(problem.name, resume or overwrite)
    )
    with (
        joined_ranks() as ranks,
        Messages(verbose and ranks.leads, ranks.leads) as messages,
        one_thread_pool(network),
        plain_memory_errors(),
    ):
        destination = Destination(path, resume, overwrite, ranks)
        posed, problem = problem, remesh(problem, mesh, resolution)
        if record := resuming.earlier_record(destination):
            problem = resuming.resumed_problem(destination, record, posed, problem, settings)
        else:
            problem = with_settings(problem, settings)
            record = provenance(problem.training) | {"source": resuming.source_of(posed)}
            # A run that began without these goes on as it began.
            record |= {"stern_practice": True, "may_coarsen": True}
        record |= {
            "problem": problem_store.describe(problem),
            "training": problem.training.model_dump(mode="json"),
        }
        training = problem.resolved_training.part(LearnerSettings)
        mesh_data = problem_store.mesh_arrays(problem)
        if problem.training_horizon > 1:
            _log.info(
                "As a regulator, it trains on %d times the duration.", problem.training_horizon
            )
        if not (training.explores and record.get("may_coarsen")):
            problem = problem.replace(training=problem.training.replace(coarsen="off"))
        with doing("Setting up"):
            plant = build_plant(problem, ranks.size)
        first = implicit(plant) if record.get("nonlinear") == "implicit" else plant
        untrained = None if network is None else deepcopy(network.state_dict())

        def training_task(problem: Problem, plant: Plant) -> Plant:
            weighs_late_errors = record.get("stern_practice", False)
            return (
                prolonged(plant, problem.training_horizon, weighs_late_errors)
                if problem.training_horizon > 1
                else plant
            )

        def attempt(plant: Plant) -> None:
            to = destination
            if plant is not first:
                to = replace(destination, resume=False, overwrite=True)
                if network is not None and untrained is not None:
                    network.load_state_dict(untrained)
            noted = record | {"nonlinear": scheme_of(plant)}
            setup = partial(
                ProblemSetup,
                problem,
                plant,
                network,
                ranks,
                training_task=training_task,
                may_move=True,
            )
            with cached_rollouts(path, problem, noted["nonlinear"], ranks.size == 1):
                train_to_the_end(
                    setup, network, training, noted, mesh_data, to, plots, messages, callback
                )

        implicit_if_need_be(first, attempt)
    return Run(path)
