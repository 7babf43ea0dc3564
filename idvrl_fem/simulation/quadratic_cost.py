"""A step's cost as xᵀ Q x plus an affine part, for the exact references."""

from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Sparse
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import padded
from idvrl_fem.plant.plant import Plant


class QuadraticCost:
    """Q is `reading`ᵀ `weights` `reading`. The plant's functional, if any, must have a Hessian."""

    def __init__(self, plant: Plant) -> None:
        self._cost, self._time_step = plant.cost, plant.time_step
        self.reading: Sparse = plant.cost.reading
        self.weights: Sparse = plant.cost.weights
        if functional := plant.cost.functional:
            assert functional.hessian is not None
            self._host = Host(np.float64)
            self._rate_of_cost = functional.on(self._host)
            whole = self.reading.T @ self.weights @ self.reading
            whole = sparse.csr_array(whole + plant.time_step / 2 * functional.hessian)
            involved = np.flatnonzero(abs(whole).sum(axis=1))
            self.reading = sparse.eye_array(plant.size, format="csr")[involved]
            self.weights = whole[involved][:, involved]

    @property
    def rank(self) -> int:
        """An upper bound."""
        return int(self.weights.shape[0])

    @cached_property
    def root(self) -> Floats | None:
        """L with L Lᵀ = Q. None if the cost is not convex."""
        sizes, directions = np.linalg.eigh(self.weights.toarray())
        if sizes.min(initial=0) < -1e-9 * sizes.max(initial=0):
            return None
        return np.asarray(self.reading.T @ (directions * np.sqrt(sizes.clip(min=0))))

    def half_gradient(self, states: Floats, t: float) -> Floats:
        cost = self._cost
        pull = cost.reading.T @ (cost.weights @ cost.desired(t))
        if cost.functional and cost.functional.slope:
            pull -= self._time_step / 2 * cost.functional.slope(t)
        return np.asarray(self.reading.T @ (self.weights @ (self.reading @ states)) - pull[:, None])

    def total(self, states: Floats, t: float) -> float:
        """Over the columns."""
        cost, (size, count) = self._cost, states.shape
        errors = cost.reading @ states - cost.desired(t)[:, None]
        total = (errors * (cost.weights @ errors)).sum()
        if cost.functional:
            batch = self._host.zeros(size, padded(count))
            batch[:, :count] = states
            total += self._time_step * self._rate_of_cost(batch, t)[:count].sum()
        return float(total)
