"""From a problem and options to a plant."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.discretize.size import check_size
from idvrl_fem.forms.plant import plant_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.spaces.choose import ENGINE_TITLES
from idvrl_fem.workflows.schemes import checked_at_rest

_log = logging.getLogger(__name__)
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


def build_plant(problem: Problem, ranks: int = 1) -> Plant:
    check_size(problem, ranks)
    for repair in problem.mesh.repairs:
        _log.info("Mesh: %s.", repair)
    if isinstance(problem, FormProblem):
        plant = plant_of(problem)
    else:
        plant = discretize(problem, space_for(problem))
    engine = plant.facts["engine"]
    method = "" if engine == "fd" else f"{plant.facts['element']} finite elements on "
    _log.info(
        "%s: %s%s, %s nodal values, %d steps.",
        *(problem.name, method, ENGINE_TITLES[engine], f"{plant.facts['dofs']:,}"),
        problem.steps,
    )
    return checked_at_rest(plant)


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """BLAS's threads would spin beside torch's and ours, and its products here are tiny."""
    with threadpool_limits(limits=1, user_api="blas"):
        yield
