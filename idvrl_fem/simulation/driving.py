"""A plant's drive, for a whole batch."""

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.drive import Drive
from idvrl_fem.plant.parts import lag_weights
from idvrl_fem.runtime.arrays import Batch, Floats


class Driving:
    """It fills `applied` with what acts on the plant. `asked` is the last command's change."""

    def __init__(self, drive: Drive, backend: Backend, applied: Batch) -> None:
        self._drive, self._backend, self._applied = drive, backend, applied
        free = np.outer([-np.inf, np.inf], np.ones(drive.count))
        self._bounds = [*backend.constant(np.where(drive.clipped, drive.bounds, free)[..., None])]
        self._reach, self._prices = (
            backend.constant(it[:, None]) for it in (drive.reach, drive.change_prices)
        )
        self._motion, self._output = map(backend.operator, drive.step)
        size, width = len(drive.start), applied.shape[1]
        self._both, self._next = (
            backend.zeros(size + drive.count, width),
            backend.zeros(size, width),
        )
        self.state, self.change = self._both[:size], self._both[size:]
        self.asked = self.change
        self._clips, self._has_state = bool(drive.clipped.any()), drive.has_state

    def reset(self) -> None:
        self.state[:] = self._backend.constant(self._drive.start[:, None])
        self._applied[:] = self._backend.constant(self._drive.first[:, None])

    def set_ranges(self, values: Floats) -> None:
        """Each rollout's own delay and lag, as weights on the commands under way."""
        if self._drive.timing:
            delays, lags = self._drive.timing(values)
            ages = np.arange(len(self.state) // self._drive.count)[:, None]
            shares = (1 - np.abs(ages - delays.clip(0, ages.max()))).clip(min=0)
            left, _, rest = lag_weights(lags, 1.0)
            self._own = [self._backend.constant(it) for it in (shares[:, None], left, 1 - rest)]

    def command(self, control: Batch) -> Batch:
        """Take controls shaped (rollouts, N). Returns what changing them costs."""
        applied, library = self._applied, self._backend.library
        applied[:, : len(control)] = control.T
        if self._clips:
            library.minimum(applied, self._bounds[1], out=applied)
            library.maximum(applied, self._bounds[0], out=applied)
        if not self._has_state:
            return 0.0
        self.change[:] = self.asked = library.clip(
            applied - self.state[: len(applied)], -self._reach, self._reach
        )
        return (self._prices * self.change**2).sum(0)

    def advance(self) -> None:
        if self._drive.timing:
            self._advance_each()
        elif self._has_state:
            self._output(self._both, self._applied)
            self._motion(self._both, self._next)
            self.state[:], self.change[:] = self._next, 0

    def _advance_each(self) -> None:
        (shares, left, mean), count = self._own, self._drive.count
        self._motion(self._both, self._next)  # Its commands are right, whatever the timing.
        earlier = self.state[:-count].reshape(-1, *self.change.shape)
        delayed = shares[0] * self._next[:count] + (shares[1:] * earlier).sum(0)
        gap = self.state[-count:] - delayed
        self._applied[:], self._next[-count:] = delayed + mean * gap, delayed + left * gap
        self.state[:], self.change[:] = self._next, 0
