"""Bring fields with no rate from a step's middle, where the midpoint rule finds them, to its end.

Such a field keeps its place among the unknowns, and holds z = 3/2 w − 1/2 w_before there. Its value
w at the middle becomes a further unknown, which the equations read. So they do not change.
"""

import numpy as np
from scipy import sparse

from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse

_MOST_SWEEPS = 20


def to_middles(late: Ints, size: int) -> Sparse:
    """From all unknowns to the first `size`, with the values at the middle in their places."""
    columns = np.arange(size)
    columns[late] = size + np.arange(len(late))
    return sparse.eye_array(size + len(late), format="csr")[columns]


def with_middles(dynamics: Dynamics, late: Ints, reach: float) -> Dynamics:
    """But for its terms. In the matrices, w is written as 2/3 z + 1/3 w_before."""
    size, count, loads = len(dynamics.load), len(late), dynamics.loads
    picks, unit = sparse.eye_array(size, format="csr")[late], sparse.eye_array(count) / reach
    shares = sparse.diags_array(1 - picks.sum(axis=0) / 3)
    # What is in `rate` acts on the step's start, and on its end too unless `stiffness` undoes that.
    of_before = dynamics.stiffness @ picks.T / 3
    rate = [[dynamics.rate, -reach * of_before], [None, reach * unit / 3]]
    stiffness = [[dynamics.stiffness @ shares, of_before], [-2 / 3 * unit @ picks, 2 / 3 * unit]]
    return Dynamics(
        sparse.block_array(rate, format="csr"),
        sparse.block_array(stiffness, format="csr"),
        np.pad(dynamics.load, (0, count)),
        np.pad(dynamics.evolving, (0, count)),
        np.append(dynamics.fields, dynamics.fields[late]),
        None,
        loads and (lambda t: np.pad(loads(t), (0, count))),
        None if dynamics.inputs is None else sparse.eye_array(size + count, size) @ dynamics.inputs,
    )


@np.errstate(all="ignore")
def before_the_start(dynamics: Dynamics, start: Floats, time_step: float, usual: Floats) -> Floats:
    """The state half a step before it, as the first two steps with no control foretell it.

    `usual` has the inputs and the ranges at rest.
    """
    reach, host = time_step / 2, Host(np.float64)
    add = dynamics.terms and dynamics.terms.on(host, reach)
    factors = Factors(dynamics.rate + reach * dynamics.stiffness)

    def middle(state: Floats, t: float) -> Floats:
        load = dynamics.load + (dynamics.loads(t) if dynamics.loads else 0)
        if dynamics.inputs is not None:
            load = load + dynamics.inputs @ usual[: dynamics.inputs.shape[1]]
        before, y, right = (host.zeros(len(state), LANES) for _ in range(3))
        before[:], y[:], last = state[:, None], state[:, None], np.inf
        for _ in range(_MOST_SWEEPS if add else 1):
            right[:] = (dynamics.rate @ state + reach * load)[:, None]
            if add:
                add(y, StepContext(t, before, np.tile(usual[:, None], LANES)), right)
            found = factors.solve(right[:, :1])
            if not (change := np.abs(found - y[:, :1]).max()) < last:
                break
            y[:], last = found, change
        return np.array(y[:, 0])

    first = middle(start, 0.0)
    second = middle(np.where(dynamics.evolving, 2 * first - start, first), time_step)
    is_calm = np.abs(second - first).max() <= np.abs(first).max()
    return 2 * first - second if is_calm else first
