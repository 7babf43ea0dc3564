"""From a problem and options to a plant."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.discretize.size import check_size
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.simulation.stiffness import warn_of_long_step
from idvrl_fem.spaces.choose import ENGINE_TITLES

_log = logging.getLogger(__name__)


def with_settings(problem: Problem, changes: dict[str, Any]) -> Problem:
    """Change training settings. What only finite elements have selects them, and the reverse."""
    if "backend" not in changes:
        if problem.mesh.grid is None or changes.get("degree", 1) != 1 or "engine" in changes:
            changes = {"backend": "fem"} | changes
    elif changes["backend"] == "fd":
        changes = {"degree": None} | changes
    return problem.replace(training=problem.training.replace(**changes))


def build_plant(problem: Problem, ranks: int = 1) -> Plant:
    check_size(problem, ranks)
    for repair in problem.mesh.repairs:
        _log.info("Mesh: %s.", repair)
    space = space_for(problem)
    plant = discretize(problem, space)
    method = "" if space.engine == "fd" else f"P{space.degree} finite elements on "
    _log.info(
        "%s: %s%s, %s nodal values, %d steps.",
        *(problem.name, method, ENGINE_TITLES[space.engine], f"{plant.facts['dofs']:,}"),
        problem.steps,
    )
    warn_of_long_step(plant)
    return plant


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """BLAS's threads would spin beside torch's and ours, and its products here are tiny."""
    with threadpool_limits(limits=1, user_api="blas"):
        yield
