"""The cost's curvature in the controls, which shapes both the exploration and the steps."""

import numpy as np

from idvrl_fem.rollout.protocols import Simulator, bounds_of
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


def whitening(gram: Floats) -> Floats:
    """W with W Γ Wᵀ = 1, leaving out combinations of actuators that cancel each other."""
    sizes = np.sqrt(np.diagonal(gram))
    if not (np.isfinite(gram).all() and (sizes > 0).all()):
        raise InputError("the actuators' Gram matrix must be finite, with a positive diagonal")
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    kept = values > 1e-6
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T / sizes)


class Metric:
    """A curvature is the Hessian of the cost to come in one step's control. It is ≥ `effort`."""

    def __init__(self, simulator: Simulator) -> None:
        self.effort = simulator.time_step * np.asarray(simulator.gram, dtype=float)
        self._white, self._room = whitening(self.effort), np.ptp(bounds_of(simulator), axis=0)

    def _modes(self, curvature: Floats) -> tuple[Floats, Floats]:
        """Sizes relative to the effort's, and controls in rows."""
        sizes, vectors = np.linalg.eigh(self._white @ curvature @ self._white.T)
        return sizes, vectors.mT @ self._white

    def size(self, curvature: Floats) -> Floats:
        return np.asarray(np.einsum("ab,...ab->...", self._white.T @ self._white, curvature))

    def mended(self, curvature: Floats) -> Floats:
        """A fit may claim less than the effort's. Such an error counts by its size."""
        sizes, modes = self._modes(curvature - self.effort)
        loads = modes @ self.effort
        return np.asarray(self.effort + loads.mT @ (np.abs(sizes)[..., None] * loads))

    def solved(self, curvature: Floats, right: Floats) -> Floats:
        """Newton's steps. Bounds may leave far less curvature than the effort's, but never none."""
        own = self._white @ curvature @ self._white.T + 1e-4 * np.eye(len(self._white))
        return np.asarray(self._white.T @ np.linalg.solve(own, self._white @ right))

    def spread(self, curvature: Floats, cost: float) -> Floats:
        """S such that z S costs `cost` a step, for standard normal z, and stays within reach."""
        sizes, vectors = np.linalg.eigh(self._white @ curvature @ self._white.T)
        spread = (vectors * np.sqrt(2 * cost / len(sizes) / sizes.clip(min=1))) @ vectors.T
        spread = spread @ self._white
        return np.asarray(spread * np.minimum(1, self._room / 4 / np.linalg.norm(spread, axis=0)))
