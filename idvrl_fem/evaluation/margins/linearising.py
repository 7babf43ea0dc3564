"""A plant about an operating point, from the controller's outputs to its readings.

Differences of the simulator's steps give the action of A, and Arnoldi's method reduces that to a
small model. The drive and the sensors' lags are linear already, and are added as they are.
"""

from dataclasses import replace

import numpy as np

from idvrl_fem.evaluation.margins.state_space import StateSpace
from idvrl_fem.plant.drive import Drive
from idvrl_fem.plant.parts import lag_weights
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.simulation.simulator import FieldSimulator

_MOST_MODES, _MOST_STATES = 400, 800
_PERTURBATION, _NEGLIGIBLE, _CONVERGED = 1e-4, 1e-7, 3e-4


class Linearisation:
    """`simulator` must work in double precision, on the host."""

    def __init__(self, simulator: FieldSimulator) -> None:
        self._plant = plant = simulator.plant
        own, free = plant.drive, np.full(plant.drive.count, np.inf)
        direct = Drive(own.bounds, own.clipped & False, own.effort, 0 * own.first, free, own.first)
        self._stepper = simulator.with_parts_of(replace(plant, drive=direct))
        self._is_linear = not (
            plant.dynamics.terms or any(it.varying_gain for it in plant.channels)
        )
        self._last: StateSpace | None = None

    def about(self, state: Floats, inputs: Floats, ranges: Floats) -> StateSpace | None:
        """Over one period. None if no small model fits."""
        if not (self._is_linear and self._last):
            self._last = self._reduced(state, inputs, ranges)
        return self._last and _over_a_period(self._last, self._plant, ranges)

    def _reduced(self, state: Floats, inputs: Floats, ranges: Floats) -> StateSpace | None:
        """Over one time step."""
        plant, count, units = self._plant, len(inputs), _units(self._plant, state)[:, None]
        sizes = np.maximum(
            np.abs(inputs), np.nan_to_num(np.ptp(plant.drive.bounds, axis=0), posinf=0)
        )
        sizes = np.where(sizes > 0, sizes, plant.drive.effort.diagonal() ** -0.5)
        share, width = 1.0 if self._is_linear else _PERTURBATION, count + 1
        simulator = self._stepper.given(lambda _: ranges[:, None])
        simulator.reset(0, range(2 * width))

        def response(of_state: Floats, of_inputs: Floats) -> Floats:
            used, signs = of_state.shape[1], np.tile([share, -share], width)
            moves = [
                np.pad(it, ((0, 0), (0, width - used))).repeat(2, 1) for it in (of_state, of_inputs)
            ]
            simulator.integrator.state[:] = state[:, None]
            simulator.integrator.state[:, : 2 * width] += signs * units * moves[0]
            simulator.step((inputs[:, None] + signs * sizes[:, None] * moves[1]).T)
            found = simulator.states()
            return np.asarray((found[:, ::2] - found[:, 1::2])[:, :used] / (2 * share * units))

        pushes = response(np.zeros((plant.size, count)), np.eye(count)) / sizes
        # A mode that grows counts, even if no input reaches it.
        front: Floats = np.column_stack([pushes, np.random.default_rng(0).normal(size=plant.size)])
        basis: Floats = np.zeros((plant.size, 0))
        images = basis
        angles, known, next_check = np.geomspace(1 / plant.steps, 2.0, 5), None, 12
        while np.isfinite(front).all():
            new = _beyond(basis, front)
            if new.shape[1]:
                front = response(new, np.zeros((count, new.shape[1])))
                basis, images = np.hstack([basis, new]), np.hstack([images, front])
                if basis.shape[1] < next_check or not np.isfinite(front).all():
                    continue
            reading = plant.readings.matrix @ (units * basis)
            model = StateSpace(basis.T @ images, basis.T @ pushes, reading, np.zeros((1, 1)))
            found = model.at(angles), np.abs(np.linalg.eigvals(model.A)).max()
            if not new.shape[1] or (known and _agree(known, found)):
                return model
            if basis.shape[1] > _MOST_MODES:
                break
            known, next_check = found, min(int(1.4 * basis.shape[1]), _MOST_MODES + 1)
        return None


def _units(plant: Plant, state: Floats) -> Floats:
    """Each field's size."""
    sizes, fields = np.maximum(np.abs(state), np.abs(plant.start.typical)), plant.dynamics.fields
    each = np.array([sizes[fields == k].max(initial=0) for k in range(fields.max() + 1)])
    return np.where(each > 1e-6 * each.max(), each, each.max() or 1.0)[fields]


def _beyond(basis: Floats, columns: Floats) -> Floats:
    """Orthonormal columns for what these add to the basis."""
    columns = columns / np.linalg.norm(columns, axis=0).clip(min=1e-300)
    left, sizes, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    left = left[:, sizes > _NEGLIGIBLE]
    return np.asarray(np.linalg.qr(left - basis @ (basis.T @ left))[0])


def _agree(first: tuple[Floats, float], second: tuple[Floats, float]) -> bool:
    """In their responses, and in how fast their slowest modes fade or grow."""
    gap, size = (np.linalg.norm(it, axis=1) for it in (first[0] - second[0], second[0]))
    is_alike = (gap <= _CONVERGED * (size + 1e-3 * size.max(axis=0))).all()
    return bool(is_alike and abs(first[1] - second[1]) < 1e-2 * abs(1 - second[1]) + _NEGLIGIBLE)


def _over_a_period(step: StateSpace, plant: Plant, ranges: Floats) -> StateSpace | None:
    drive, of_sensors = plant.drive.at(ranges), plant.readings.lags
    lags = of_sensors(ranges[:, None]) if of_sensors else np.zeros((len(step.C), 1))
    slow, count, modes = np.flatnonzero(lags), drive.count, len(step.A)
    held = len(drive.start)
    if (size := modes + held + len(slow)) > _MOST_STATES:
        return None
    # Its columns are the modes, the drive's states, the lagging readings, and the command's change.
    x, s, y, change = np.split(np.eye(size + count), np.cumsum([modes, held, len(slow)]))
    driven, acting = np.zeros((0, size + count)), change
    if held:
        driven, acting = (it @ np.vstack([s, change]) for it in drive.step)
    after = step.A @ x + step.B @ acting
    left, before, behind = lag_weights(lags[slow], plant.time_step)
    sensed = left * y + before * step.C[slow] @ x + behind * step.C[slow] @ after
    motion, push = np.split(np.vstack([after, driven, sensed]), [size], axis=1)
    rest, reading = np.linalg.matrix_power(motion, drive.hold - 1), step.C @ x[:, :size]
    reading[slow] = y[:, :size]
    first = motion - push @ s[:count, :size] if held else motion
    return StateSpace(rest @ first, rest @ push, reading, np.zeros((len(reading), count)))
