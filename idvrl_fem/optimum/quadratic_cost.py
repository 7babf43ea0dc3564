"""A step's cost as a quadratic in the state of a `LinearStep`, for the exact references."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import padded
from idvrl_fem.optimum.linear_step import LinearStep
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats, Sparse


@dataclass(frozen=True, eq=False)
class Square:
    """Step k costs `shares[k]` eᵀ `weights` e, with e = `reading` z − `desired` at its end."""

    reading: Sparse
    weights: Sparse
    shares: Floats
    desired: Callable[[float], Floats]

    @cached_property
    def root(self) -> Floats | None:
        """L such that L Lᵀ is its matrix. None if it is not convex."""
        sizes, directions = np.linalg.eigh(self.weights.toarray())
        if sizes.min(initial=0) < -1e-9 * sizes.max(initial=0):
            return None
        return np.asarray(self.reading.T @ (directions * np.sqrt(sizes.clip(min=0))))


def rank_of(plant: Plant) -> int:
    """An upper bound."""
    functional, rank = plant.cost.functional, sum(len(part.offset) for part in plant.cost.targets)
    if functional and functional.hessian is not None:
        rank += int(np.count_nonzero(abs(functional.hessian).sum(axis=1)))
    return int(rank + plant.drive.count * plant.drive.hold * plant.drive.has_state)


class QuadraticCost:
    """The plant's functional, if any, must have a Hessian."""

    def __init__(self, step: LinearStep) -> None:
        plant, unit = step.plant, sparse.eye_array(step.size, format="csr")
        cost, time_step, always = plant.cost, plant.time_step, np.ones(plant.steps)
        self._plant, self._host = plant, Host(np.float64)
        self._squares = [Square(step.widened(cost.reading), cost.weights, always, cost.desired)]
        for part in (part for part in cost.targets if not part.is_plain):
            reading = step.widened(part.reading)
            if part.balance:
                number = step.fluxes.index(part)
                reading += step.flux_units[number] * unit[[step.driven.stop + number]]
            desired = lambda t, part=part: part.desired(t) - part.offset  # noqa: E731
            self._squares.append(
                Square(reading, time_step * part.weight * part.mass, part.shares, desired)
            )
        if plant.drive.has_state:
            commands = (
                sparse.diags_array(1 / step.units).tocsr()[: plant.drive.count] @ unit[step.driven]
            )
            effort = sparse.csr_array(time_step * plant.drive.effort / 2)
            self._squares.append(Square(commands, effort, always, lambda t: np.zeros(1)))
        self.squares = list(self._squares)
        if (functional := cost.functional) and functional.hessian is not None:
            self._rate_of_cost, hessian = functional.on(self._host), functional.hessian.tocsr()
            rows = np.flatnonzero(abs(hessian).sum(axis=1))
            weights = time_step / 2 * hessian[rows][:, rows]
            self.squares.append(Square(unit[rows], weights, always, lambda t: np.zeros(1)))

    @property
    def is_convex(self) -> bool:
        return all(square.root is not None for square in self.squares)

    def half_gradient(self, states: Floats, step: int) -> Floats:
        plant, t = self._plant, (step + 1) * self._plant.time_step
        gradient = np.zeros_like(states)
        for it in self.squares:
            gradient += it.shares[step] * (
                it.reading.T @ (it.weights @ (it.reading @ states - it.desired(t)[:, None]))
            )
        if (functional := plant.cost.functional) and functional.slope:
            gradient[: plant.size] += plant.time_step / 2 * functional.slope(t)[:, None]
        return gradient

    def total(self, states: Floats, step: int) -> float:
        """Over the columns."""
        plant, total, t = self._plant, 0.0, (step + 1) * self._plant.time_step
        for square in self._squares:
            errors = square.reading @ states - square.desired(t)[:, None]
            total += square.shares[step] * (errors * (square.weights @ errors)).sum()
        if plant.cost.functional:
            count = states.shape[1]
            batch = self._host.zeros(plant.size, padded(count))
            batch[:, :count] = states[: plant.size]
            total += (
                plant.time_step
                * self._rate_of_cost(batch, StepContext(t, batch, None))[:count].sum()
            )
        return float(total)
