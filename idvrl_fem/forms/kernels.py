"""Evaluate a form for a whole batch.

A library generates C for one state. Its adapter turns the numbers there into vectors across
rollouts, so every element, cell and integral works as it does in the library. The result is checked
against the library's own assembly, which also stands in if anything fails.
"""

from typing import Any

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.forms.system import CLOCKS, Kernel
from idvrl_fem.forms.variables import Variables
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.choose import ENGINE_TITLES

_log = Log(__name__)
_TRIAL_CLOCKS = 0.0123, 0.01, 0.02


class OneByOne:
    def __init__(self, form: Any, variables: Variables) -> None:
        self._variables, self._assemble = variables, variables.library.assembler(form)
        self.rows, self.usual = len(variables.start) if form.arguments() else 1, variables.usual

    def value(self, state: Floats, rate: Floats, numbers: Floats) -> Floats:
        variables = self._variables
        variables.library.set_flat(variables.state, state)
        variables.library.set_flat(variables.rate, rate)
        variables.set_numbers(numbers)
        return self._assemble()

    def __call__(
        self, host: Host, state: Floats, rate: Floats, numbers: Floats, out: Floats
    ) -> None:
        for k in range(out.shape[1]):
            out[:, k] += self.value(state[:, k], rate[:, k], numbers[:, k])


def kernel_for(form: Any, variables: Variables) -> Kernel:
    plain, start, host = OneByOne(form, variables), variables.start, Host(np.float64)
    sizes = len(start), len(start), len(plain.usual), plain.rows
    state, rate, numbers, out = (host.zeros(rows, LANES) for rows in sizes)
    random, library = np.random.default_rng(0), variables.library
    rate[:] = 1e-3 * (np.abs(start).max() or 1.0) * random.random(rate.shape)
    state[:], numbers[:] = start[:, None] + rate, plain.usual[:, None]
    numbers[:CLOCKS] += np.c_[list(_TRIAL_CLOCKS)]
    numbers[CLOCKS:] += 1e-2 * random.random(numbers[CLOCKS:].shape)
    expected = np.nan_to_num(plain.value(state[:, -1], rate[:, -1], numbers[:, -1]))
    variables.rewind()
    try:
        fast = library.vectorised(
            form, variables.state, variables.rate, variables.numbers, plain.usual
        )
        fast(host, state, rate, numbers, out)
        found = np.nan_to_num(out[:, -1])
        if np.abs(found - expected).max() > 1e-6 * np.abs(expected).max():
            raise ArithmeticError("its result differs")
    except Exception as error:  # It leans on how the library writes code, which may change.
        _log.warning(
            "a form cannot be compiled for whole batches (%s), so %s assembles it for each "
            "rollout. That is much slower",
            str(error).strip().partition("\n")[0][:100] or type(error).__name__,
            ENGINE_TITLES[library.engine],
        )
        return plain
    return fast
