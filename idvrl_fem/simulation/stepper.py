"""The deterministic part of a time step."""

from idvrl_fem.arrays import Batch
from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.plant import Plant

# Two sweeps give second order, but amplify every oscillation a little. Three do not.
_MIDPOINT_SWEEPS = 3


class Stepper:
    """`begin` starts a right side, the caller adds forcing to it, and `finish` moves the state."""

    def __init__(self, plant: Plant, backend: Backend) -> None:
        dynamics, reach = plant.dynamics, plant.theta * plant.time_step
        self._backend, self._rows, self._is_midpoint = backend, plant.size, plant.theta < 1
        self._inertia = backend.operator(dynamics.rate, reach * dynamics.load)
        self._extrapolation = backend.constant(plant.extrapolation)
        self._solve = plant.solver.on(backend)
        self._terms = dynamics.terms and dynamics.terms.on(backend, reach)

    def allocate(self, width: int) -> None:
        self._right = self._backend.zeros(self._rows, width)
        if self._is_midpoint:
            self._middle, self._swept = (self._backend.zeros(self._rows, width) for _ in range(2))

    def begin(self, state: Batch) -> Batch:
        self._inertia(state, self._right)
        return self._right

    def finish(self, state: Batch, t: float) -> None:
        if not self._is_midpoint:
            if self._terms:
                self._terms(state, t, self._right)
            self._solve(self._right, state)
            return
        middle = self._middle
        middle[:] = state
        if self._terms:
            for _ in range(_MIDPOINT_SWEEPS):
                self._swept[:] = self._right
                self._terms(middle, t, self._swept)
                self._solve(self._swept, middle)
        else:
            self._solve(self._right, middle)
        middle -= state
        middle *= self._extrapolation
        state += middle
