"""A time step of a linear problem, for the exact references.

Its state is the plant's x, then the drive's, then for each flux what the step's start adds to it.
If the drive has a state, the control is the change of the command.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse


class LinearStep:
    """z' = A z + B u + c(t) + noise, through its action and that of its transpose."""

    def __init__(self, plant: Plant) -> None:
        assert plant.solver.factors is not None
        self.plant, self._factors, self._reach = plant, plant.solver.factors, plant.extrapolation
        drive, self.fluxes = plant.drive, [part for part in plant.cost.targets if part.balance]
        self._balances = [part.balance for part in self.fluxes if part.balance]
        self.driven = slice(plant.size, plant.size + len(drive.start))
        self.size = self.driven.stop + len(self.fluxes)
        loads: Batch = sum(
            part.gain[:, None]
            * _smoothed(part, (part.testing @ part.mass @ part.profiles.T).toarray())
            for part in plant.channels
        )
        loads = loads + (0 if plant.dynamics.inputs is None else plant.dynamics.inputs.toarray())
        pushed = self._reach * self._factors.solve(plant.theta * plant.time_step * loads)

        # The drive's states are measured so that each has about the effect of the plant's.
        self.units = np.resize(np.linalg.norm(pushed, axis=0).clip(min=1e-150), len(drive.start))
        motion, output = np.zeros((0, drive.count)), np.eye(drive.count)
        if drive.has_state:
            back = 1 / np.append(self.units, np.ones(drive.count))
            motion, output = (
                self.units[:, None] * drive.step.motion.toarray() * back,
                drive.step.output.toarray() * back,
            )
        self.flux_units = np.array([abs(it.before).max() or 1.0 for it in self._balances])
        rows = [
            (it.before / unit, it.inputs @ output / unit)
            for it, unit in zip(self._balances, self.flux_units, strict=True)
        ]
        self._recalled = sparse.vstack(
            [sparse.csr_array((0, plant.size)), *(it for it, _ in rows)], format="csr"
        )
        effects = np.vstack([pushed @ output, motion, *(it for _, it in rows)])
        self._of_drive, self.inputs = np.split(
            effects, [len(drive.start)], axis=1
        )  # The last is B.

    def widened(self, matrix: Sparse) -> Sparse:
        """From an operator on x to one on z."""
        return sparse.csr_array(matrix @ sparse.eye_array(self.plant.size, self.size))

    def starts(self, states: Floats) -> Floats:
        rest = np.pad(self.units * self.plant.drive.start, (0, len(self.fluxes)))
        return np.vstack([states, np.tile(rest[:, None], states.shape[1])])

    @cached_property
    def price(self) -> Floats:
        """R, where a control costs uᵀ R u."""
        drive = self.plant.drive
        return (
            np.diag(drive.change_prices)
            if drive.has_state
            else self.plant.time_step * drive.effort / 2
        )

    def forward(self, states: Floats, controls: Floats, step: int) -> Floats:
        """With no noise. States and controls are in columns."""
        plant, dynamics, t = self.plant, self.plant.dynamics, step * self.plant.time_step
        own, load = (
            states[: plant.size],
            dynamics.load + (dynamics.loads(t) if dynamics.loads else 0),
        )
        right = dynamics.rate @ own + plant.theta * plant.time_step * load[:, None]
        after = self.inputs @ controls + self._of_drive @ states[self.driven]
        after[: plant.size] += own + self._reach * (self._factors.solve(right) - own)
        known = [it.loads(t)[0] if it.loads else 0.0 for it in self._balances] / self.flux_units
        after[self.driven.stop :] += self._recalled @ own + known[:, None]
        return np.asarray(after)

    def backward(self, columns: Floats) -> tuple[Floats, Floats]:
        """Aᵀ L, and a matrix S with SᵀS the covariance of the noise along the columns of L."""
        plant, own = self.plant, columns[: self.plant.size]
        adjoint = self._factors.solve(self._reach * own, transposed=True)
        noise = np.vstack(
            [
                part.root.T @ (part.testing.T @ _smoothed(part, part.gain[:, None] * adjoint, True))
                for part in plant.channels
            ]
        )
        noise *= plant.theta * math.sqrt(plant.time_step / plant.rho)
        pulled = (1 - self._reach) * own + plant.dynamics.rate.T @ adjoint
        if self.size > plant.size:
            pulled += self._recalled.T @ columns[self.driven.stop :]
            pulled = np.vstack(
                [pulled, self._of_drive.T @ columns, 0 * columns[self.driven.stop :]]
            )
        return pulled, noise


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
