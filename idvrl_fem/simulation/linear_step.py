"""A time step of a linear problem, for the exact references."""

import math

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.simulation.channels import Channel
from idvrl_fem.simulation.forcing import constant_gain
from idvrl_fem.simulation.system import System


class LinearStep:
    """x' = A x + B u + c + noise, through its action and that of its transpose."""

    def __init__(self, system: System) -> None:
        assert system.solver.factors is not None
        self.system, self._factors = system, system.solver.factors
        self._reach = system.extrapolation
        self._inputs = [
            (channel, constant_gain(system, channel), system.unknowns.extension[channel.places])
            for channel in system.channels
        ]
        loads = sum(
            gain @ self._smoothed(channel, (spread.T @ channel.mass @ channel.profiles.T).toarray())
            for channel, gain, spread in self._inputs
        )
        right = system.theta * system.problem.time_step * np.column_stack([loads, system.load])
        self.inputs = self._reach * self._factors.solve(right)  # [B, c]

    def _smoothed(self, channel: Channel, values: Floats, transposed: bool = False) -> Floats:
        if self.system.smoothing is None or channel is not self.system.domain:
            return values
        mass, solver = self.system.smoothing
        assert solver.factors is not None
        solve = solver.factors.solve
        return np.asarray(solve(mass @ values) if transposed else mass @ solve(values))

    def forward(self, states: Floats) -> Floats:
        return states + self._reach * (self._factors.solve(self.system.rate @ states) - states)

    def backward(self, columns: Floats) -> tuple[Floats, Floats]:
        """Aᵀ L, and a matrix S with SᵀS the covariance of the noise along the columns of L."""
        system, problem = self.system, self.system.problem
        adjoint = self._factors.solve(self._reach * columns, transposed=True)
        noise = np.vstack(
            [
                channel.root.T @ (spread @ self._smoothed(channel, gain @ adjoint, True))
                for channel, gain, spread in self._inputs
            ]
        )
        noise *= system.theta * math.sqrt(problem.time_step / problem.noise.rho)
        return (1 - self._reach) * columns + system.rate.T @ adjoint, noise

    def cost_root(self) -> Floats:
        """L such that L Lᵀ is the quadratic part of a step's state cost."""
        cost = self.system.cost
        sizes, directions = np.linalg.eigh(cost.weights.toarray())
        return np.asarray(cost.reading.T @ (directions * np.sqrt(sizes.clip(min=0))))


def compressed(root: Floats, negligible: float) -> Floats:
    """A matrix with the same product L Lᵀ but for `negligible` parts, and fewer columns."""
    sizes, directions = np.linalg.eigh(root.T @ root)
    return np.asarray(root @ directions[:, sizes > negligible])
