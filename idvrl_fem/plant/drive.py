"""From the policy's commands to what acts on the plant."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from idvrl_fem.runtime.arrays import Bools, Floats, Sparse


class DriveStep(NamedTuple):
    """With the command's change δ: s' = `motion` [s, δ], and `output` [s, δ] acts meanwhile."""

    motion: Sparse
    output: Sparse


@dataclass(frozen=True, eq=False)
class Drive:
    """A command is held for `hold` steps, and passes a delay and then a lag, both in steps.

    `bounds` has the least and the greatest commands, and `clipped` those that even doing nothing
    must keep. A command costs ½ uᵀ `effort` u for each unit of time. A change δ of it is at most
    `reach`, and costs `change_prices` · δ². Before t = 0 the commands were `first`.

    If the delay and the lag differ between rollouts, `timing` gives them for a batch of the
    ranges. `delay` is then the longest, and `lag` the usual one. `safe` is NaN if not stated.
    """

    bounds: Floats
    clipped: Bools
    effort: Floats
    change_prices: Floats
    reach: Floats
    first: Floats
    hold: int = 1
    delay: float = 0.0
    lag: float = 0.0
    timing: Callable[[Floats], Floats] | None = None
    safe: Floats | None = None

    def at(self, ranges: Floats) -> "Drive":
        """With the delay and the lag that these values of the ranges give."""
        if self.timing is None:
            return self
        delay, lag = self.timing(ranges[:, None])[:, 0].tolist()
        return replace(self, delay=delay, lag=lag, timing=None)

    @property
    def count(self) -> int:
        return len(self.effort)

    @property
    def rest(self) -> Floats:
        return np.clip(0.0, *self.bounds) * self.clipped

    @property
    def has_state(self) -> bool:
        return bool(self.hold > 1 or self.poles or self.timing)

    @property
    def poles(self) -> tuple[float, ...]:
        """Of filters on the commands that hold all of its state, from one period to the next."""
        waits = math.ceil(self.delay / self.hold - 1e-9)
        waits = max(waits, 2 if self.change_prices.any() else int(np.isfinite(self.reach).any()))
        return (0.0,) * waits + ((math.exp(-self.hold / self.lag),) if self.lag else ())

    @cached_property
    def step(self) -> DriveStep:
        """s holds the command, the earlier ones that are under way, and the lag's output."""
        whole, part = int(self.delay + 1e-9), max(self.delay - int(self.delay + 1e-9), 0.0)
        queue = max(1, whole + (part > 1e-9))
        size = queue + bool(self.lag or self.timing)
        unit = sparse.eye_array(size + 1, format="csr")
        commands = sparse.vstack([unit[[0]] + unit[[size]], unit[:queue]], format="csr")
        output = (1 - part) * commands[[whole]] + part * commands[[min(whole + 1, queue)]]
        rows = [commands[:queue]]
        if self.lag:  # Exact for a held input, and what acts is its mean over the step.
            left, gap = math.exp(-1 / self.lag), unit[[queue]] - output
            rows.append(output + left * gap)
            output = output + self.lag * (1 - left) * gap
        elif self.timing:
            rows.append(output)
        each = sparse.eye_array(self.count)
        return DriveStep(
            *(sparse.kron(it, each, format="csr") for it in (sparse.vstack(rows), output))
        )

    @property
    def start(self) -> Floats:
        return np.resize(self.first, self.step.motion.shape[0] * self.has_state)
