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
from idvrl_fem.jobs.grounds import ProblemGrounds
from idvrl_fem.jobs.messages import Messages
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.schemes import implicit, implicit_if_need_be, scheme_of
from idvrl_fem.jobs.training_loop import Destination, train_to_the_end
from idvrl_fem.learning.team import joined_team
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.plant.plant import Plant
from idvrl_fem.plant.practice import prolonged
from idvrl_fem.progress import doing
from idvrl_fem.results import folder, problem_store
from idvrl_fem.results.run import Run
from idvrl_fem.results.shelf import shelved
from idvrl_fem.threads import one_thread_pool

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
    **settings: Any,
) -> Run:
    """Learn a policy, evaluate it, and write the run folder `out` (by default `runs/NAME`).

    `settings` are the keys of `Training`, and override the problem's own. `network` is your own
    torch module, from (batch, fields, *sensors) to (batch, actuators); it is trained in place.
    Raises `DivergenceError` if training blows up, after saving the last good policy.
    """
    path = (
        Path(out) if out is not None else folder.default_folder(problem.name, resume or overwrite)
    )
    with (
        joined_team() as team,
        Messages(verbose and team.leads, team.leads) as messages,
        one_thread_pool(network),
        plain_memory_errors(),
    ):
        destination = Destination(path, resume, overwrite, team)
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
        training, mesh_data = problem.resolved_training, problem_store.mesh_arrays(problem)
        if problem.practice > 1:
            _log.info("As a regulator, it trains on %d times the duration.", problem.practice)
        if not (training.explores and record.get("may_coarsen")):
            problem = problem.replace(training=problem.training.replace(coarsen="off"))
        with doing("Setting up"):
            plant = build_plant(problem, team.size)
        first = implicit(plant) if record.get("nonlinear") == "implicit" else plant
        untrained = None if network is None else deepcopy(network.state_dict())

        def practised(problem: Problem, plant: Plant) -> Plant:
            is_stern = record.get("stern_practice", False)
            return prolonged(plant, problem.practice, is_stern) if problem.practice > 1 else plant

        def attempt(plant: Plant) -> None:
            to = destination
            if plant is not first:
                to = replace(destination, resume=False, overwrite=True)
                if network is not None and untrained is not None:
                    network.load_state_dict(untrained)
            noted = record | {"nonlinear": scheme_of(plant)}
            grounds = partial(
                ProblemGrounds, problem, plant, network, team, practice=practised, may_move=True
            )
            with shelved(path, problem, noted["nonlinear"], team.size == 1):
                train_to_the_end(grounds, network, training, noted, mesh_data, to, plots, messages)

        implicit_if_need_be(first, attempt)
    return Run(path)
