"""The deterministic part of a time step."""

import copy
from functools import lru_cache

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.tracing import varying
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Bools
from idvrl_fem.simulation.newton import Newton

# Two sweeps give second order, but amplify every oscillation a little. Three do not.
_MIDPOINT_SWEEPS = 3
_CACHED_LOAD_VALUES = 20_000_000


class Stepper:
    """`begin` starts a right side, the caller adds forcing to it, and `finish` moves the state."""

    def __init__(self, plant: Plant, backend: Backend, threads: int) -> None:
        dynamics, reach = plant.dynamics, plant.theta * plant.time_step
        self._backend, self._rows, self._is_midpoint = backend, plant.size, plant.theta < 1
        self._inertia = backend.operator(dynamics.rate, reach * dynamics.load)
        self._extrapolation = backend.constant(plant.extrapolation)
        self._loads = self._newton = self._terms = None
        self._inputs = (
            None if dynamics.inputs is None else backend.operator(reach * dynamics.inputs)
        )
        self._actuators = plant.drive.count
        if loads := dynamics.loads:
            kept = lru_cache(_CACHED_LOAD_VALUES // plant.size)
            self._loads = kept(lambda t: backend.constant(reach * loads(t)[:, None]))
        if plant.is_implicit:
            self._newton = Newton(plant, threads)
        else:
            self._solve, self._needs_guess = plant.solver.on(backend), plant.solver.factors is None
            self._terms = dynamics.terms and dynamics.terms.on(backend, reach)

    def allocate(self, width: int) -> None:
        self._right = self._backend.zeros(self._rows, width)
        if self._newton:
            self._newton.allocate(width)
        elif self._is_midpoint:
            self._middle, self._swept = (self._backend.zeros(self._rows, width) for _ in range(2))

    def forget(self) -> None:
        if self._newton:
            self._newton.forget()

    def begin(self, state: Batch, context: StepContext) -> Batch:
        self._inertia(state, self._right)
        if self._loads:
            self._right += varying(self._loads, context.t)
        if self._inputs:
            self._inputs(context.values[: self._actuators], self._right, True)
        return self._right

    def finish(self, state: Batch, context: StepContext) -> Bools | None:
        """With implicit terms, it returns the rollouts whose solve did not converge."""
        backend, failed = self._backend, None
        if self._newton:
            right, before, values = map(backend.to_numpy, (self._right, state, context.values))
            solved, failed = self._newton.solve(right, StepContext(context.t, before, values))
            middle = backend.constant(solved)
        elif self._is_midpoint:
            middle = self._swept_middle(state, context)
        else:
            if self._terms:
                self._terms(state, context, self._right)
            self._solve(self._right, state)
            return None
        middle -= state
        middle *= self._extrapolation
        state += middle
        return failed

    def _swept_middle(self, state: Batch, context: StepContext) -> Batch:
        middle = self._middle
        if self._needs_guess:
            middle[:] = state
        if self._terms:
            for sweep in range(_MIDPOINT_SWEEPS):
                self._swept[:] = self._right
                self._terms(middle if sweep else state, context, self._swept)
                self._solve(self._swept, middle)
        else:
            self._solve(self._right, middle)
        return middle


class Steppers:
    """For plants with the same dynamics, which are set up only once on each kind of backend."""

    def __init__(self, plant: Plant, threads: int) -> None:
        self._plant, self._threads, self._built = plant, threads, dict[type, Stepper]()
        self.solve_directly = not plant.is_implicit and plant.solver.factors is not None

    def on(self, backend: Backend) -> Stepper:
        if type(backend) not in self._built:
            self._built[type(backend)] = Stepper(self._plant, backend, self._threads)
        return copy.copy(self._built[type(backend)])
