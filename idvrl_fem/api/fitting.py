"""Find a problem's unknown parameters from logs of the real plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from idvrl_fem.fitting.experiments import experiment_of
from idvrl_fem.fitting.fit import Fitted, fitted
from idvrl_fem.fitting.replaying import plant_alone
from idvrl_fem.fitting.text import fit_lines
from idvrl_fem.jobs.job import job
from idvrl_fem.jobs.plants import build_plant, files_read_for, with_settings
from idvrl_fem.mesh.write import gmsh_text
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.problem_file import load_problem
from idvrl_fem.model.problem_text import mesh_entry, problem_text
from idvrl_fem.model.units import units_of
from idvrl_fem.reporting.tables import write_table
from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import claimed
from idvrl_fem.runs.default_folder import distance_to_simulation, folder_for
from idvrl_fem.runs.storage import read_json, write_atomically, write_json
from idvrl_fem.runtime import launchers
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.threads import one_thread_pool

_log = Log(__name__)
_Logs = str | Path | Sequence[str | Path]
_REMARKS = [
    "Written by idvrl-fem's fit. The fitted parameters' ranges are their 95% intervals.",
    "Of those that the data cannot tell apart, they are narrow ranges about one set that fits.",
]


@dataclass(frozen=True)
class Fit:
    """`problem` is that of `fitted.toml` in the folder `path`."""

    path: Path
    problem: Problem
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return "\n".join(fit_lines(self.summary, self.problem.units))


def fit(
    problem: Problem | str | Path,
    log: _Logs,
    out: str | Path | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    validate: _Logs = (),
    overwrite: bool = False,
    plots: bool = True,
    verbose: bool = True,
) -> Fit:
    """Fit the problem's hidden ranges to one CSV file or several, and write the folder `out`.

    A column goes to the actuator, sensor or range of its name, or as `columns={"Q1": "heater"}`
    says. The logs in `validate` are not fitted to, and only tell the error.
    """
    launchers.ranks()  # Refuses mpiexec.
    problem = load_problem(problem) if isinstance(problem, str | Path) else problem
    if not isinstance(problem, Problem):
        raise InputError("give a Problem, or the path of a problem file")
    logs, others = _paths(log), _paths(validate)
    if not logs:
        raise InputError("give at least one log")
    inputs = files_read_for(problem) | {it.resolve() for it in (*logs, *others)}
    distance = distance_to_simulation(problem.name) if overwrite else None
    with (
        job(one_thread_pool(), verbose) as messages,
        folder_for(out, f"{problem.name}-fit", distance) as path,
        claimed(path, inputs) as claim,
    ):
        if (path / folder.RECORD).exists():
            raise InputError(f"{path} holds a run, which a fit never replaces. Give another --out")
        if not overwrite:
            claim.refuse_if_taken("Give --overwrite or another --out")
        posed = with_settings(problem, {})
        plant = build_plant(plant_alone(posed, problem.steps), rollouts=1)
        seen, unseen = (
            [experiment_of(it, problem, plant, columns or {}) for it in own]
            for own in (logs, others)
        )
        with doing("Fitting"):
            found = fitted(posed, plant.readings.names(), seen, unseen)
        _write(aside := claim.cleared_aside(), found, plots)
        write_json(aside / folder.SUMMARY, found.summary | {"warnings": messages.warnings})
        claim.commit()
        for line in fit_lines(found.summary, problem.units):
            _log.info("%s", line)
        _log.info("Saved in %s.", path)
    return Fit(path, found.problem, read_json(path / folder.SUMMARY))


def _paths(given: _Logs) -> list[Path]:
    listed = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(it, str | Path) for it in listed):
        raise InputError("a log is the path of a CSV file")
    return [Path(str(it)) for it in listed]


def _write(aside: Path, found: Fitted, plots: bool) -> None:
    problem = found.problem
    if not problem.is_discrete:  # A file cannot hold a model in UFL.
        if (mesh := mesh_entry(problem.mesh, aside.parent)) is None:
            write_atomically(aside / folder.FITTED_MESH, gmsh_text(problem.mesh).encode())
            mesh = {"file": folder.FITTED_MESH, "join": "none"}
        write_atomically(aside / folder.FITTED, problem_text(problem, mesh, _REMARKS).encode())
    rows = (
        [it.log, it.sensor, *row]
        for it in found.traces
        for row in zip(*(own.tolist() for own in (*it[3:6], 1 * ~it.kept)), strict=True)
    )
    write_table(aside / folder.FIT_TABLE, ["log", "sensor", "t", "logged", "model", "spike"], rows)
    if plots:
        from idvrl_fem.reporting.pictures import canvas, fits, render, style  # They are slow.

        with render.names_as_text([it[:2] for it in found.traces], problem.units):
            fits.draw_fit(figure := canvas.Canvas().figure(), found.traces, units_of(problem))
            style.save(figure, aside / folder.FIT_CHART)
