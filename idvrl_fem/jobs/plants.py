"""From a problem and options to a plant."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.discretize.size import check_size, nodes_of
from idvrl_fem.forms.plant import plant_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.jobs import doubts
from idvrl_fem.jobs.schemes import checked_at_rest
from idvrl_fem.model.formula import normal
from idvrl_fem.model.parameters import Range, formulas_in
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.tables import FromFile
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import Log
from idvrl_fem.simulation.diagnostics import fluctuation
from idvrl_fem.spaces.choose import ENGINE_TITLES

_log = Log(__name__)
_MANY_NODES = 50_000
DISCRETIZATION_KEYS = (
    *("backend", "engine", "degree", "element", "cells", "lumped", "nonlinear"),
    *("seed", "device", "precision", "solver", "coarsen"),
)
_ON_A_GRID: dict[str, Any] = {"degree": 1, "element": "cg", "cells": "simplices"}


def with_settings(problem: Problem, changes: dict[str, Any]) -> Problem:
    """Change training settings. What only finite elements have selects them, and the reverse."""
    if "backend" not in changes:
        asks_elements = any(changes.get(key, plain) != plain for key, plain in _ON_A_GRID.items())
        if problem.mesh.grid is None or asks_elements or "engine" in changes:
            changes = {"backend": "fem"} | changes
    elif changes["backend"] == "fd":
        changes = _ON_A_GRID | {"degree": None} | changes
    return problem.replace(training=problem.training.replace(**changes))


def varied(problem: Problem, values: dict[str, Any], duration: float | None = None) -> Problem:
    """A set-point stays one, and any other range becomes a constant."""
    parameters: dict[str, Any] = dict(problem.parameters)
    for name, value in zip(map(normal, values), values.values(), strict=True):
        if name not in parameters:
            raise InputError(unknown_name("parameter", name, parameters))
        is_seen = name in problem.ranges and problem.ranges[name].seen
        if is_seen and not isinstance(value, dict):
            was, value = problem.ranges[name], {"min": value, "max": value}
            if not was.min <= Range(**value).min <= was.max:
                _log.warning(
                    "the policy was trained for %s from %g to %g only", name, was.min, was.max
                )
        parameters[name] = (
            value | {"seen": is_seen} if isinstance(value, dict) and "min" in value else value
        )
    return problem.replace(
        parameters=parameters, duration=problem.duration if duration is None else duration
    )


def build_plant(
    problem: Problem, ranks: int = 1, rho: float | None = None, rollouts: int | None = None
) -> Plant:
    """`rho` spares measuring it again. With `rollouts`, it is only for simulating so many."""
    check_size(problem, rollouts or problem.training.rollouts, ranks, rollouts and 0)
    for repair in problem.mesh.repairs:
        _log.info("Mesh: %s.", repair)
    if nodes_of(problem) > _MANY_NODES:
        _log.info("Assembling the matrices.")
    if isinstance(problem, FormProblem):
        plant = plant_of(problem)
    else:
        plant = discretize(problem, space := space_for(problem))
        doubts.warn_of_a_narrow_start(problem.expanded(), space, plant)
    engine = plant.facts["engine"]
    method = "" if engine == "fd" else f"{plant.facts['element']} finite elements on "
    _log.info(
        "%s: %s%s, %s nodal values, %d steps.",
        *(problem.name, method, ENGINE_TITLES[engine], f"{plant.facts['dofs']:,}"),
        problem.steps,
    )
    doubts.warn_of_all(problem, plant)
    return checked_at_rest(replace(plant, rho=rho) if rho else _with_fluctuation(problem, plant))


def _with_fluctuation(problem: Problem, plant: Plant) -> Plant:
    """It is measured over the whole mesh, on the first field that the noise acts on."""
    if problem.noise.fluctuation is None:
        return plant
    display, field = plant.display, (problem.noise.fields or problem.equation.forced)[0]
    rows = display.fields.index(field) * len(display.nodes) + np.arange(len(display.nodes))
    size = fluctuation(plant, display.extension[rows], display.volumes)
    if not 0 < size < math.inf:
        raise InputError(f"noise.fluctuation: the noise has no finite effect on {field}. Give rho")
    return replace(plant, rho=(size / problem.noise.fluctuation) ** 2)


def files_read_for(problem: Problem) -> set[Path]:
    return {it.source for it in formulas_in(problem) if isinstance(it, FromFile)}
