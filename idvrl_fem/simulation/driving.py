"""A plant's drive and its ranges, for a whole batch."""

import itertools

import numpy as np
from scipy.special import ndtr

from idvrl_fem.arrays import Batch, Floats
from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.host import Host
from idvrl_fem.plant.drive import Drive
from idvrl_fem.plant.parts import Range
from idvrl_fem.simulation.draws import Draws, Layout, Stream


class Driving:
    """It fills `applied` with what acts on the plant."""

    def __init__(self, drive: Drive, backend: Backend, applied: Batch) -> None:
        self._drive, self._backend, self._applied = drive, backend, applied
        free = np.outer([-np.inf, np.inf], np.ones(drive.count))
        self._bounds = backend.constant(np.where(drive.clipped, drive.bounds, free)[..., None])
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
        self._clips, self._has_state = bool(drive.clipped.any()), drive.has_state

    def reset(self) -> None:
        self.state[:] = self._backend.constant(self._drive.start[:, None])
        self._applied[:] = self._backend.constant(self._drive.rest[:, None])

    def command(self, control: Batch) -> Batch:
        """Take controls shaped (rollouts, N). Returns what changing them costs."""
        applied, library = self._applied, self._backend.library
        applied[:, : len(control)] = control.T
        if self._clips:
            applied[:] = library.clip(applied, *self._bounds)
        if not self._has_state:
            return 0.0
        self.change[:] = library.clip(
            applied - self.state[: len(applied)], -self._reach, self._reach
        )
        return (self._prices * self.change**2).sum(0)

    def advance(self) -> None:
        if self._has_state:
            self._output(self._both, self._applied)
            self._motion(self._both, self._next)
            self.state[:], self.change[:] = self._next, 0


def telling_values(ranges: list[Range]) -> Floats:
    """A few plants that span the hidden ranges, as levels from 0 to 1. NaN is drawn as usual."""
    hidden = [
        k for k, it in enumerate(ranges) if it.least < it.greatest and not (it.seen or it.jumps)
    ]
    if len(hidden) > 3:
        halves = np.tile([[1.0], [1.0], [-1.0], [-1.0]], len(hidden))
        halves = np.random.default_rng(0).permuted(halves, axis=0)
    else:
        halves = np.array(list(itertools.product([1.0, -1.0], repeat=len(hidden))))
        halves = halves[: len(halves) // 2]
    signs = [side * row for row in halves for side in (1, -1)]
    signs += [np.zeros(len(hidden))] * (len(hidden) < 3)
    levels = np.full((len(signs), len(ranges)), np.nan)
    levels[:, hidden] = (1 + np.array(signs)) / 2
    return levels


class Chance:
    """The values of the ranges. The two rollouts of a pair share them."""

    def __init__(self, ranges: list[Range], layout: Layout, steps: int) -> None:
        self._ranges, self._layout, self._steps = ranges, layout, steps
        rows = sum(1 + 2 * part.jumps for part in ranges)
        self._draws = Draws(Host(np.float64), layout, rows, Stream.RANGES)

    def draw(self, seed: int, first_rollout: int, variants: Floats | None) -> None:
        """With `variants`, the pairs take those in turn."""
        self._draws.seed(seed, first_rollout)
        width = self._layout.width
        even = ndtr(self._draws.at(0)).repeat(1 + self._layout.paired, axis=1)[:, :width]
        self._courses = []
        for k, part in enumerate(self._ranges):
            levels, jumps, even = np.split(even, [1 + part.jumps, 1 + 2 * part.jumps])
            levels = (0.5 + (levels - 0.5) / (1 - part.at_the_ends)).clip(0, 1)
            if variants is not None and not np.isnan(variants[0, k]):
                levels = variants[None, (first_rollout + np.arange(width)) // 2 % len(variants), k]
            times = self._steps * part.jumps_within * jumps
            self._courses.append((part.least + (part.greatest - part.least) * levels, times))

    def at(self, step: int) -> Floats:
        columns = np.arange(self._layout.width)
        return np.array(
            [levels[(jumps < step).sum(axis=0), columns] for levels, jumps in self._courses]
        )
