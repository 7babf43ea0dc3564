"""The deterministic part of a time step."""

from idvrl_fem.arrays import Batch
from idvrl_fem.compute.backend import Backend
from idvrl_fem.simulation.pointwise import PointwiseTerms
from idvrl_fem.simulation.system import System

# Two sweeps give second order, but amplify every oscillation a little. Three do not.
_MIDPOINT_SWEEPS = 3


class Stepper:
    """`begin` starts a right side, the caller adds forcing to it, and `finish` moves the state."""

    def __init__(self, system: System, backend: Backend) -> None:
        problem = system.problem
        self._backend, self._rows = backend, system.unknowns.count
        self._is_midpoint, self._reach = system.theta < 1, system.theta * problem.time_step
        self._inertia = backend.operator(system.rate, self._reach * system.load)
        self._extrapolation = backend.constant(system.extrapolation)
        self._solve = system.solver.on(backend)
        self._terms = None
        if system.has_pointwise_terms:
            self._terms = PointwiseTerms(
                problem.equation, system.space, system.unknowns, backend, self._reach
            )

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
                self._terms.add(state, t, self._right)
            self._solve(self._right, state)
            return
        middle = self._middle
        middle[:] = state
        if self._terms:
            for _ in range(_MIDPOINT_SWEEPS):
                self._swept[:] = self._right
                self._terms.add(middle, t + self._reach, self._swept)
                self._solve(self._swept, middle)
        else:
            self._solve(self._right, middle)
        middle -= state
        middle *= self._extrapolation
        state += middle
