"""Solve a step in which the nonlinear terms are implicit too, for all rollouts at once.

It is a damped Newton iteration that keeps its matrix for as long as that pays. Anderson's
acceleration makes up for the age of that matrix.
"""

from functools import partial

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.kernels import add_scaled
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Bools, Floats
from idvrl_fem.simulation.anderson import Anderson
from idvrl_fem.simulation.balancing import Balancer
from idvrl_fem.simulation.jacobians import Jacobians

# Of the step's change, and of the state.
_TOLERANCE, _ROUND_OFF = 1e-4, 1e-12
_MOST_ITERATIONS, _BEFORE_BALANCING = 150, 12
_THRIFTY_ITERATIONS = 50  # After these, every step gets a new Jacobian.
_LEAST_DAMPING = 1e-6


class Newton:
    """Always on the CPU, and in double precision."""

    def __init__(self, plant: Plant, threads: int) -> None:
        assert plant.dynamics.terms is not None
        self._size, self._host = plant.size, Host("f8", threads)
        self._add = plant.dynamics.terms.on(self._host, plant.theta * plant.time_step)
        self._subtract = self._host.operator(-plant.step_matrix)
        self._jacobians = Jacobians(plant, self._host, self._add)
        self._balancer = None
        if plant.dynamics.terms.has_capacity:
            self._balancer = Balancer(plant, self._host, self._add, self._jacobians)
        rows = np.flatnonzero(plant.dynamics.evolving)
        self._watched = slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows

    def allocate(self, width: int) -> None:
        self._buffers = [self._host.zeros(self._size, width) for _ in range(8)]
        self._anderson = Anderson(partial(self._host.zeros, self._size, width), self._dots)

    def forget(self) -> None:
        """Begin a batch that depends on no earlier one."""
        self._jacobians.are_own = False

    @np.errstate(all="ignore")
    def solve(self, given: Floats, context: StepContext) -> tuple[Floats, Bools]:
        """y, and the rollouts for which none was found. Those are NaN."""
        right, before, y, residual, step, trial, next_residual, next_step = self._buffers
        right[:], before[:], y[:] = given, context.before, context.before
        context = StepContext(context.t, before, context.values.astype(float))

        def correction(at: Batch, rest: Batch, out: Batch) -> Floats:
            rest[:] = right
            self._add(at, context, rest)
            self._subtract(at, rest, True)
            self._jacobians.solve(rest, out)
            return self._norm(out)

        size, floor = correction(y, residual, step), _ROUND_OFF * self._norm(before)
        is_sound, enough = np.isfinite(self._norm(right) + floor), floor
        is_fresh: Bools = np.zeros(len(size), dtype=bool)  # Whether the Jacobian is that at y.
        damping, first, tries = np.ones_like(size), size, 0
        active = is_sound & ~(size <= enough)
        self._anderson.forget()
        for count in range(_BEFORE_BALANCING if self._balancer else _MOST_ITERATIONS):
            if not active.any():
                break
            trial[:] = y
            add_scaled(trial, damping[None], step)
            self._anderson.improve(trial, step)
            next_size, tries = correction(trial, next_residual, next_step), tries + 1
            self._anderson.learn(y, step, trial, next_step)
            gains = next_size < np.maximum((1 - damping / 4 * is_fresh) * size, enough)
            if (gains | ~is_sound).all():
                y, trial, step, next_step = trial, y, next_step, step
                residual, next_residual = next_residual, residual
            else:
                for kept, new in ((y, trial), (step, next_step), (residual, next_residual)):
                    np.copyto(kept, new, where=gains)
            # The last step is taken too, and leaves less error if they shrink quickly.
            leeway = np.where(gains, size / (next_size + 1e-300) - 1, 1.0).clip(1, 10)
            size = np.where(gains, next_size, size)
            enough = _TOLERANCE * leeway * self._norm(np.subtract(y, before, out=trial)) + floor
            # Only a step that fails with its own Jacobian is too long.
            too_long, is_fresh = is_fresh & active & ~gains, is_fresh & ~gains
            damping = np.where(gains, np.minimum(1, 4 * damping), damping / (1 + 3 * too_long))
            if is_wild := (too_long | (active & ~np.isfinite(next_size))).any():
                self._anderson.forget()
            active = is_sound & ~(size <= enough) & (damping > _LEAST_DAMPING)
            needed = tries * np.log(enough / size) / np.minimum(np.log(size / first), -1e-9)
            is_slow = active & ~is_fresh & ~(needed < self._jacobians.worth - tries / 2)
            if count > _THRIFTY_ITERATIONS:
                is_slow, is_wild = active & ~is_fresh, True
            if is_slow.any() and (tries > 2 or is_wild or (damping < 1).any()):
                self._jacobians.renew(y, step, context)
                self._jacobians.solve(residual, step)
                self._anderson.forget()
                size = first = self._norm(step)
                is_fresh, tries = np.ones_like(is_fresh), 0
        trial[:] = step
        self._anderson.improve(trial, step)
        y += np.where(self._norm(trial) < 3 * size, trial, step)
        converged = size <= enough
        if self._balancer:
            converged = self._balancer.finish(y, right, context, converged)
        y[:, ~converged] = np.nan
        return y, is_sound & ~converged

    def _dots(self, first: Batch, second: Batch) -> Floats:
        return np.asarray(self._host.column_dots(first[self._watched], second[self._watched]))

    def _norm(self, batch: Batch) -> Floats:
        return np.sqrt(self._dots(batch, batch))
