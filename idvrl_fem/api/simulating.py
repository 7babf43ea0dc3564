"""Run a plant without training: by itself, or under any controller."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.discrepancy import is_stable
from idvrl_fem.evaluation.recording import Recording, check_room, record
from idvrl_fem.evaluation.rollouts import IDLE, Case, mean_and_error
from idvrl_fem.evaluation.sample import stored_frames
from idvrl_fem.jobs import controllers
from idvrl_fem.jobs.devices import gpu_for, simulator_on
from idvrl_fem.jobs.earlier_runs import with_learned_places
from idvrl_fem.jobs.job import job
from idvrl_fem.jobs.optimal import OptimalController, case_of
from idvrl_fem.jobs.plants import (
    DISCRETIZATION_KEYS,
    build_plant,
    files_read_for,
    varied,
    with_settings,
)
from idvrl_fem.jobs.resolution import resolution as estimated_errors
from idvrl_fem.jobs.schemes import implicit, scheme_of, watch, watched
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.model.units import units_of
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.results import Result, Run
from idvrl_fem.reporting.simulations import dataset_of, draw_simulation, write_simulation
from idvrl_fem.reporting.summary_text import resolution_text
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import Claim, claimed
from idvrl_fem.runs.run import load_policy, summary_so_far
from idvrl_fem.runs.trained_policy import TrainedPolicy
from idvrl_fem.runtime import launchers
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.text import number
from idvrl_fem.runtime.threads import one_thread_pool
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)


@dataclass(frozen=True, repr=False)
class Simulation(Result):
    """`readings` are shaped (rollouts, periods + 1, fields, *sensors), from t = 0 on.

    `controls` are shaped (rollouts, periods, actuators), and `costs` has each rollout's objective.
    `resolution` is as in a run's summary.
    """

    readings: Floats
    controls: Floats
    costs: Floats
    objective: float
    objective_stderr: float
    resolution: dict[str, float | None]
    warnings: list[str]
    _kept: Dataset
    _fields: dict[str, Floats]

    def __repr__(self) -> str:
        return f"Simulation({len(self.controls)} rollouts, objective {number(self.objective)})"

    def _dataset(self) -> Dataset:
        return self._kept

    def fields(self, name: str | None = None, *, controlled: bool = True) -> Floats:
        self._kept.case(controlled)
        if not self._fields:
            return super().fields()
        if name is not None and name not in self._fields:
            raise InputError(unknown_name("field", name, self._fields))
        return self._fields[name or next(iter(self._fields))].copy()


def simulate(
    problem: Problem,
    controller: Any = None,
    *,
    rollouts: int = 1,
    seed: int = 0,
    parameters: dict[str, Any] | None = None,
    out: str | Path | None = None,
    mesh: Mesh | str | Path | None = None,
    resolution: int | None = None,
    keep_fields: bool = False,
    overwrite: bool = False,
    plots: bool = True,
    verbose: bool = True,
    **settings: Any,
) -> Simulation:
    """Run the plant, and check its step and its mesh. It needs no target and no actuator.

    `controller` is None, a `Run` or its policy, what `optimal_controller` gives, a dict from an
    actuator's name to a formula or table of t, the path of a log with such columns, or a function
    `(readings, t) -> controls` on batches. `parameters` gives some of them other values, and
    `settings` may change the discretization. With `out`, the results are written to that folder.
    With `keep_fields`, the result has the fields of every rollout.
    """
    launchers.ranks()  # Refuses mpiexec.
    if not isinstance(problem, Problem):
        raise InputError("give a Problem. load_problem(path) reads one from a file")
    for key in set(settings) - set(DISCRETIZATION_KEYS):
        raise InputError(unknown_name("setting", key, DISCRETIZATION_KEYS))
    if isinstance(rollouts, bool) or not isinstance(rollouts, int | np.integer) or rollouts < 1:
        raise InputError(f"rollouts must be a whole number from 1 up, not {rollouts!r}")
    if isinstance(controller, str | Path):
        controller = Run(controller) if Path(controller).is_dir() else Path(controller)
    was_implicit = False
    if isinstance(controller, Run):
        problem, was_implicit = (
            with_learned_places(problem, controller),
            summary_so_far(controller).get("nonlinear") == "implicit",
        )
        controller = load_policy(controller)
    inputs = files_read_for(problem) | (
        {controller.resolve()} if isinstance(controller, Path) else set()
    )
    with (
        job(one_thread_pool(), verbose) as messages,
        nullcontext() if out is None else claimed(Path(out), inputs) as claim,
    ):
        if claim:
            _refuse_if_taken(claim, overwrite)
        problem = remesh(varied(problem, parameters or {}), mesh, resolution)
        # One batch is quick in any precision, and nothing tells how small a change matters.
        exact = {"precision": "float64"} if problem.training.precision == "auto" else {}
        problem = with_settings(problem, exact | settings | {"seed": seed})
        plant = build_plant(problem, rollouts=int(rollouts))
        check_room(plant, rollouts, keep_fields)
        if was_implicit and problem.training.nonlinear == "auto":
            plant = implicit(plant)
        case, is_users = _case(controller, problem, plant)
        with doing("Simulating"), np.errstate(all="ignore"):
            simulator, found = _recorded(problem, plant, case, int(rollouts), is_users, keep_fields)
        objective, error = _objective(found, simulator.is_deterministic)
        # The user's function may keep a state, or a log. So it is not called again.
        checked = controllers.replay(found.controls.swapaxes(0, 1)) if is_users else case
        errors = estimated_errors(
            *(problem, simulator, checked, seed_for(seed, "resolution")),
            is_trusted=partial(is_stable, simulator, checked) if is_users else lambda: True,
        )
        plant, cost = simulator.plant, simulator.plant.cost
        if cost.targets or cost.functional:
            spread = f" ± {number(error)}" if error > 0 else ""
            _log.info("Objective %s%s.", number(objective), spread)
        if text := resolution_text(errors):
            _log.info("%s", text)
        with np.errstate(all="ignore"):
            dataset = dataset_of(simulator, found, units_of(problem))
        if claim:
            summary = plant.facts | {"nonlinear": scheme_of(plant), "rho": plant.rho}
            summary |= {"rollouts": int(rollouts), "seed": int(seed), "objective": objective}
            summary |= {"objective_stderr": error, "resolution": errors}
            summary["warnings"] = messages.warnings
            aside, frames = (
                claim.cleared_aside(),
                stored_frames(plant, len(dataset.scene.times) - 1),
            )
            write_simulation(
                aside, dataset.at_frames(frames), plant.readings.names(), found, summary
            )
            if plots:
                draw_simulation(aside, dataset)
            claim.commit()
            _log.info("Saved in %s.", out)
    display, states, fields = plant.display, found.film["states"], {}
    if keep_fields:
        values = display.nodal_values(states.reshape(plant.size, -1))
        values = values.reshape(*values.shape[:2], *states.shape[1:]).transpose(0, 2, 3, 1)
        fields = dict(zip(display.fields, values, strict=True))
    return Simulation(
        *(found.readings, found.controls, found.objectives, objective, error, errors),
        *(messages.warnings, dataset, fields),
    )


def _refuse_if_taken(claim: Claim, overwrite: bool) -> None:
    if (claim.path / folder.RECORD).exists():
        raise InputError(
            f"{claim.path} holds a run, which a simulation never replaces. Give another --out"
        )
    if not overwrite:
        claim.refuse_if_taken("Give --overwrite or another --out")


def _case(controller: Any, problem: Problem, plant: Plant) -> tuple[Case, bool]:
    """Also whether it runs the user's code."""
    if controller is None:
        return IDLE, False
    if not problem.actuators and controller != {}:
        raise InputError("the problem has no actuator for a controller to act through")
    if isinstance(controller, Mapping | Path):
        return controllers.schedule(controller, problem, plant), False
    if isinstance(controller, OptimalController):
        return case_of(controller, plant), False
    if isinstance(controller, TrainedPolicy):
        controllers.check_fit(controller.core, controller.period, problem, plant)
        return Case.of(controller.core), False
    if not callable(controller):
        raise InputError(
            "a controller is a Run, what optimal_controller gives, a dict of inputs by name, or a "
            f"function (readings, t), and not {type(controller).__name__}"
        )
    return controllers.of_function(controller, plant), True


def _recorded(
    problem: Problem, plant: Plant, case: Case, rollouts: int, is_users: bool, keep_fields: bool
) -> tuple[FieldSimulator, Recording]:
    """The user's function runs once, so the scheme must suit whatever it may do."""
    gpu = gpu_for(problem.training.device, worthwhile=False)
    simulator = watched(plant, partial(simulator_on, gpu=gpu), None if is_users else case)
    found = record(
        simulator, case, seed_for(problem.training.seed, "simulate"), rollouts, keep_fields
    )
    watch(simulator, controllers.replay(found.controls.swapaxes(0, 1)) if is_users else case, False)
    return simulator, found


def _objective(found: Recording, is_deterministic: bool) -> tuple[float, float]:
    is_sound = np.isfinite(found.readings[:, -1].reshape(len(found.objectives), -1)).all(axis=1)
    values = found.objectives[is_sound := is_sound & np.isfinite(found.objectives)]
    if not is_sound.all():
        first = found.readings[is_sound.argmin()].reshape(found.readings.shape[1], -1)
        share = np.isfinite(first).all(axis=1).mean()
        _log.warning(
            "%d of %d rollouts blew up, the first at about t = %s, and are left out of the "
            "objective. If the solution should exist there, shorten the time step",
            *((~is_sound).sum(), len(is_sound), number(share * found.film["times"][-1])),
        )
    if len(values) == 1:
        return float(values[0]), 0.0 if is_deterministic else math.nan
    return mean_and_error(values)
