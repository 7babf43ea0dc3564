"""The exact optimal controller of a linear problem."""

from pathlib import Path
from typing import Any

from idvrl_fem.jobs.optimal import OptimalController
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.optimum.quadratic_cost import rank_of
from idvrl_fem.optimum.riccati import solve_riccati
from idvrl_fem.runtime.limits import check_memory
from idvrl_fem.runtime.threads import one_thread_pool
from idvrl_fem.simulation.simulator import FieldSimulator


def optimal_controller(
    problem: Problem,
    *,
    mesh: Mesh | str | Path | None = None,
    resolution: int | None = None,
    **settings: Any,
) -> OptimalController:
    """The Riccati feedback that sees the whole state. Its `objective` is the exact minimum.

    The problem must be linear, with no bounds on its controls.
    """
    problem = with_settings(remesh(problem, mesh, resolution), {"solver": "direct"} | settings)
    problem.require_task()
    with one_thread_pool():
        plant = build_plant(problem)
        need = 48 * (rank_of(plant) + plant.steps * plant.drive.count // 3) * plant.size
        check_memory(need, "the exact optimum", "use a coarser mesh", on_each_rank=False)
        starts = FieldSimulator(plant).starts if plant.start.warm_up else plant.start.state[:, None]
        return OptimalController(plant, solve_riccati(plant, starts))
