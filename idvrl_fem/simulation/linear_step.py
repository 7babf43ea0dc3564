"""A time step of a linear problem, for the exact references."""

import math

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant


class LinearStep:
    """x' = A x + B u + c + noise, through its action and that of its transpose."""

    def __init__(self, plant: Plant) -> None:
        assert plant.solver.factors is not None
        self.plant, self._factors, self._reach = plant, plant.solver.factors, plant.extrapolation
        loads = sum(
            part.gain[:, None]
            * _smoothed(part, (part.testing @ part.mass @ part.profiles.T).toarray())
            for part in plant.channels
        )
        right = plant.theta * plant.time_step * np.column_stack([loads, plant.dynamics.load])
        self.inputs = self._reach * self._factors.solve(right)  # [B, c]

    def forward(self, states: Floats) -> Floats:
        moved = self._factors.solve(self.plant.dynamics.rate @ states)
        return states + self._reach * (moved - states)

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
        """L such that L Lᵀ is the quadratic part of a step's state cost."""
        cost = self.plant.cost
        sizes, directions = np.linalg.eigh(cost.weights.toarray())
        return np.asarray(cost.reading.T @ (directions * np.sqrt(sizes.clip(min=0))))


def _smoothed(channel: Channel, values: Floats, transposed: bool = False) -> Floats:
    if channel.smoothing is None:
        return values
    mass, solver = channel.smoothing
    assert solver.factors is not None
    solve = solver.factors.solve
    return np.asarray(solve(mass @ values) if transposed else mass @ solve(values))


def compressed(root: Floats, negligible: float) -> Floats:
    """A matrix with the same product L Lᵀ but for `negligible` parts, and fewer columns."""
    sizes, directions = np.linalg.eigh(root.T @ root)
    return np.asarray(root @ directions[:, sizes > negligible])
