"""Train a controller for a problem."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from idvrl_fem.discretize.size import check_size
from idvrl_fem.jobs import resuming
from idvrl_fem.jobs.destination import destination_of
from idvrl_fem.jobs.earlier_runs import (
    inherited_settings,
    policy_to_start_from,
    with_learned_places,
)
from idvrl_fem.jobs.job import job
from idvrl_fem.jobs.own_network import require_module, tell_of
from idvrl_fem.jobs.plants import build_plant, files_read_for, with_settings
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.schemes import implicit, implicit_if_need_be, scheme_of
from idvrl_fem.jobs.settling import window_for
from idvrl_fem.jobs.setups import Drifts, ProblemSetup
from idvrl_fem.jobs.training_loop import Callback, train_to_the_end
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.model.statement import REGULATOR_HORIZON
from idvrl_fem.plant.horizon import prolonged, shortened
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting.results import Run
from idvrl_fem.runs import problem_store
from idvrl_fem.runs.cache import cached_rollouts
from idvrl_fem.runs.default_folder import distance_to_run
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import joined_ranks
from idvrl_fem.runtime.threads import one_thread_pool

_log = Log(__name__)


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
    start_from: Run | str | Path | None = None,
    **settings: Any,
) -> Run:
    """Learn a policy, evaluate it, and write the run folder `out` (by default `runs/NAME`).

    `settings` are the keys of `Training`, and override the problem's own. `network` is your own
    torch module, from (batch, fields, *sensors) to (batch, actuators); it is trained in place.
    `callback(iteration, objective)` is called after each iteration, and True ends the training.
    `start_from` is an earlier run, whose policy is the first one here.
    Raises `DivergenceError` if training blows up, after saving the last good policy.
    """
    problem.require_task()
    require_module(network)
    parent = start_from if isinstance(start_from, Run | None) else Run(start_from)
    source = resuming.source_of(problem)
    distance = distance_to_run(problem.name, source, settings.get("seed"))
    with (
        joined_ranks() as ranks,
        job(one_thread_pool(network), verbose and ranks.leads, ranks.leads) as messages,
        destination_of(
            *(out, problem.name, distance, resume, overwrite, ranks), files_read_for(problem)
        ) as destination,
    ):
        posed, problem = problem, remesh(problem, mesh, resolution)
        if resumed := destination.resumed(
            lambda it: (it, resuming.resumed_problem(destination, it, posed, problem, settings))
        ):
            record, problem = resumed
        else:
            if parent:
                settings = inherited_settings(problem, parent) | settings
                problem = with_learned_places(problem, parent)
            problem = with_settings(problem, settings)
            record = provenance(problem.training) | {"source": source}
            # A run that began without these goes on as it began.
            record |= {"stern_practice": True, "may_coarsen": True, "may_shorten": True}
            record |= {"start_from": str(parent.path)} if parent else {}
        record |= {
            "problem": problem_store.describe(problem),
            "training": problem.training.model_dump(mode="json"),
        }
        training = problem.resolved_training.part(LearnerSettings)
        if network is not None:
            # Unlike ours, it gets a memory only on request: that changes how the policy is called.
            training = replace(training, policy=problem.training.policy)
            tell_of(network, training, problem.needs_memory, bool(resumed or parent))
        mesh_data = problem_store.mesh_arrays(problem)
        if not (training.explores and record.get("may_coarsen")):
            problem = problem.replace(training=problem.training.replace(coarsen="off"))
        with doing("Setting up"):
            plant = build_plant(problem, ranks.size)
        first = implicit(plant) if record.get("nonlinear") == "implicit" else plant
        earlier = policy_to_start_from(parent, network, plant, training) if parent else None
        untrained = None if network is None else deepcopy(network.state_dict())

        def training_task(problem: Problem, plant: Plant, window: int | None) -> Plant:
            plant = shortened(plant, window) if window else plant
            factor, weighs_late_errors = problem.training_horizon, record.get("stern_practice")
            if record.get("prolonged"):
                factor, weighs_late_errors = REGULATOR_HORIZON, False
            return prolonged(plant, factor, bool(weighs_late_errors)) if factor > 1 else plant

        def until_it_holds(plant: Plant) -> None:
            try:
                attempt(plant, plant is not first)
            except Drifts:
                _log.info(
                    "That policy would not hold the plant. It learns again, on a longer task."
                )
                record["prolonged"] = True
                attempt(plant, True)

        def attempt(plant: Plant, begins_again: bool) -> None:
            if begins_again:
                destination.source = None
                if network is not None and untrained is not None:
                    network.load_state_dict(untrained)
            window = window_for(problem, plant) if record.get("may_shorten") else None
            periods = window or plant.steps // plant.drive.hold
            periods *= REGULATOR_HORIZON if record.get("prolonged") else 1
            check_size(problem, training.rollouts, ranks.size, periods)
            if window or problem.training_horizon > 1:
                span = periods * problem.training_horizon * plant.period
                _log.info("As a regulator, it trains from t = 0 to %g.", span)
            noted = record | {"nonlinear": scheme_of(plant)}
            setup = partial(
                ProblemSetup,
                problem,
                plant,
                network,
                ranks,
                training_task=partial(training_task, window=window),
                may_move=True,
                may_prolong=training.explores and not resumed,
            )
            with cached_rollouts(destination.path, problem, noted["nonlinear"], ranks.size == 1):
                train_to_the_end(
                    setup,
                    network,
                    training,
                    noted,
                    mesh_data,
                    destination,
                    plots,
                    messages,
                    callback,
                    earlier,
                )

        implicit_if_need_be(first, until_it_holds)
    return Run(destination.path)
