"""From a problem and options to a simulator."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from idvrl_fem.errors import InputError
from idvrl_fem.model.problem import Problem
from idvrl_fem.simulation.diagnostics import check_size, warn_of_long_step
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.simulation.system import System
from idvrl_fem.spaces.choose import ENGINE_TITLES

_log = logging.getLogger(__name__)
# Below this, a step is a few small products, and launching them would keep a GPU idle.
_VERTICES_FOR_GPU = 20_000


def with_settings(problem: Problem, changes: dict[str, Any]) -> Problem:
    """Change training settings. What only finite elements have selects them, and the reverse."""
    if "backend" not in changes:
        if problem.mesh.grid is None or changes.get("degree", 1) != 1 or "engine" in changes:
            changes = {"backend": "fem"} | changes
    elif changes["backend"] == "fd":
        changes = {"degree": None} | changes
    return problem.replace(training=problem.training.replace(**changes))


def choose_device(wanted: str, worthwhile: bool) -> torch.device:
    if wanted == "cpu" or (wanted == "auto" and not (worthwhile and torch.cuda.is_available())):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError("--device cuda: torch finds no CUDA device here. Use --device cpu")
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


def build_system(problem: Problem, ranks: int = 1) -> System:
    check_size(problem, ranks)
    for repair in problem.mesh.repairs:
        _log.info("Mesh: %s.", repair)
    system = System(problem)
    space = system.space
    method = "" if space.engine == "fd" else f"P{space.degree} finite elements on "
    _log.info(
        "%s: %s%s, %s nodal values, %d steps.",
        *(problem.name, method, ENGINE_TITLES[space.engine], f"{len(system.unknowns.fixed):,}"),
        problem.steps,
    )
    warn_of_long_step(system)
    return system


def build_simulator(
    problem: Problem, own_network: bool = False, ranks: int = 1
) -> tuple[FieldSimulator, torch.device]:
    worthwhile = own_network or len(problem.mesh.points) >= _VERTICES_FOR_GPU
    device = choose_device(problem.training.device, worthwhile)
    place = "host" if device.type == "cpu" else str(device)
    return FieldSimulator(build_system(problem, ranks), place, torch.get_num_threads()), device


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """BLAS's threads would spin beside torch's and ours, and its products here are tiny."""
    with threadpool_limits(limits=1, user_api="blas"):
        yield
