"""The exact optimal controller of a linear problem."""

from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.optimum.quadratic_cost import rank_of
from idvrl_fem.optimum.riccati import solve_riccati
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_memory
from idvrl_fem.runtime.threads import one_thread_pool
from idvrl_fem.simulation.simulator import FieldSimulator


class OptimalController:
    """`controller(field, t)` gives the best controls, for a field shaped as a policy takes it.

    With `control` or a price of change, it also takes a `memory`, at first None, and returns that.
    """

    def __init__(self, problem: Problem) -> None:
        self._plant = plant = build_plant(problem)
        need = 48 * (rank_of(plant) + plant.steps * plant.drive.count // 3) * plant.size
        check_memory(need, "the exact optimum", "use a coarser mesh", on_each_rank=False)
        starts = FieldSimulator(plant).starts if plant.start.warm_up else plant.start.state[:, None]
        self._law = solve_riccati(plant, starts)
        self.objective, self.nodes = float(self._law.objective), plant.display.nodes

    def __call__(self, field: Any, t: float, memory: Floats | None = None) -> Any:
        display, drive, shape = (
            self._plant.display,
            self._plant.drive,
            self._plant.display.field_shape,
        )
        if hasattr(field, "function_space"):
            from idvrl_fem.forms.functions import values_at_nodes

            field = values_at_nodes(field, self.nodes)
        if np.shape(field)[-len(shape) :] != shape:
            raise InputError(f"the field must have shape {shape}, not {np.shape(field)}")
        states = display.unknowns_of(np.reshape(field, (-1, len(display.fixed))).T)
        held = np.tile(drive.start[:, None], states.shape[1]) if memory is None else memory
        period = int(np.clip(t / self._plant.period + 1e-6, 0, len(self._law.gains) - 1))
        commands = self._law.control(np.vstack([states, held]), period)
        controls = commands.reshape(*np.shape(field)[: -len(shape)], -1)
        if not drive.has_state:
            return controls
        change = commands.T - held[: drive.count]
        for step in range(drive.hold):
            held = drive.step.motion @ np.vstack([held, change * (step == 0)])
        return controls, held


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
    with one_thread_pool():
        return OptimalController(problem)
