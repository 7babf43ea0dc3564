"""A time step of a linear problem, for the exact references."""

import math

import numpy as np

from idvrl_fem.arrays import Batch, Floats
from idvrl_fem.errors import InputError
from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant
from idvrl_fem.simulation.quadratic_cost import QuadraticCost


class LinearStep:
    """x' = A x + B u + c(t) + noise, through its action and that of its transpose."""

    def __init__(self, plant: Plant) -> None:
        assert plant.solver.factors is not None
        self.plant, self._factors, self._reach = plant, plant.solver.factors, plant.extrapolation
        loads: Batch = sum(
            part.gain[:, None]
            * _smoothed(part, (part.testing @ part.mass @ part.profiles.T).toarray())
            for part in plant.channels
        )
        self.inputs = self._reach * self._factors.solve(plant.theta * plant.time_step * loads)  # B
        self.cost = QuadraticCost(plant)

    def forward(self, states: Floats, controls: Floats, step: int) -> Floats:
        """With no noise. States and controls are in columns."""
        plant, dynamics = self.plant, self.plant.dynamics
        load = dynamics.load + (dynamics.loads(step * plant.time_step) if dynamics.loads else 0)
        right = dynamics.rate @ states + plant.theta * plant.time_step * load[:, None]
        return states + self._reach * (self._factors.solve(right) - states) + self.inputs @ controls

    def backward(self, columns: Floats) -> tuple[Floats, Floats]:
        """Aᵀ L, and a matrix S with SᵀS the covariance of the noise along the columns of L."""
        plant = self.plant
        adjoint = self._factors.solve(self._reach * columns, transposed=True)
        noise = np.vstack(
            [
                part.root.T @ (part.testing.T @ _smoothed(part, part.gain[:, None] * adjoint, True))
                for part in plant.channels
            ]
        )
        noise *= plant.theta * math.sqrt(plant.time_step / plant.rho)
        return (1 - self._reach) * columns + plant.dynamics.rate.T @ adjoint, noise

    def cost_root(self) -> Floats:
        if self.cost.root is None:
            raise InputError("the exact optimum is not available: the cost is not convex")
        return self.cost.root


def _smoothed(channel: Channel, values: Floats, transposed: bool = False) -> Floats:
    if channel.smoothing is None:
        return values
    mass, solver = channel.smoothing
    assert solver.factors is not None
    solve = solver.factors.solve
    return np.asarray(solve(mass.T @ values) if transposed else mass @ solve(values))


def compressed(root: Floats, negligible: float) -> Floats:
    """A matrix with the same product L Lᵀ but for `negligible` parts, and fewer columns."""
    sizes, directions = np.linalg.eigh(root.T @ root)
    return np.asarray(root @ directions[:, sizes > negligible])
