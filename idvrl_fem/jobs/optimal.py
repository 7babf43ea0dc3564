"""The Riccati feedback, as a function of fields and as a controller of a simulator."""

from typing import Any

import numpy as np

from idvrl_fem.discretize.coarsening.coupling import interpolation
from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.optimum.riccati import Optimum
from idvrl_fem.plant.plant import Plant
from idvrl_fem.rollout.rollouts import Controller
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.errors import InputError


class OptimalController:
    """`controller(field, t)` gives the best controls, for a field shaped as a policy takes it.

    With `control` or a price of change, it also takes a `memory`, at first None, and returns that.
    """

    def __init__(self, plant: Plant, law: Optimum) -> None:
        self._plant, self._law = plant, law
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


def case_of(controller: OptimalController, plant: Plant) -> Case:
    """On any mesh of this plant, whose fields are interpolated to the controller's nodes."""
    own = controller._plant
    if (own.drive.count, own.display.fields) != (plant.drive.count, plant.display.fields):
        raise InputError("this optimal controller has other actuators or fields than the problem")
    if not np.isclose(own.period, plant.period, rtol=1e-6, atol=0):
        raise InputError(
            f"the controller acts every {own.period:g}, and this problem every {plant.period:g}"
        )

    def on(simulator: Any, rollouts: int) -> Controller:
        display, memory = simulator.plant.display, None
        is_same = np.array_equal(display.nodes, controller.nodes)
        transfer = None if is_same else interpolation(display, controller.nodes)

        def steer(step: int, observation: Batch) -> Floats:
            nonlocal memory
            values = display.nodal_values(simulator.states())
            values = values if transfer is None else np.array([transfer @ it for it in values])
            fields = np.moveaxis(values, 2, 0).reshape(-1, *own.display.field_shape)
            found = controller(fields, step * own.period, memory if step else None)
            controls, memory = found if own.drive.has_state else (found, None)
            return np.asarray(controls.clip(*plant.drive.bounds))

        return steer

    return Case("optimum", on)
