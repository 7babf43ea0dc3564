"""Whether a plant's explicit terms suit its time step."""

import logging

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.plant.plant import Plant

_log = logging.getLogger(__name__)


def warn_of_long_step(plant: Plant) -> None:
    """Warn if the explicit term changes a disturbance by most of its size within one step.

    That is a power iteration on the step's response to the term's derivative, at the start and at
    a uniform state as large as the targets.
    """
    if plant.dynamics.terms is None:
        return
    host, count, evolving = Host(np.float64), plant.size, plant.dynamics.evolving[:, None]
    add, solve = plant.dynamics.terms.on(host, plant.theta * plant.time_step), plant.solver.on(host)
    bases = np.column_stack([plant.start.state, plant.start.typical])
    size = 1e-6 * (np.abs(bases[evolving[:, 0]]).max() or 1.0)
    state, right, response = (host.zeros(count, LANES) for _ in range(3))
    nudge, growth = np.random.default_rng(0).normal(size=(count, 2)) * evolving, []
    with np.errstate(all="ignore"):
        for _ in range(12):
            nudge *= size / np.abs(nudge).max(axis=0).clip(min=1e-300)
            state[:, :2], state[:, 2:4], right[:], response[:] = bases, bases + nudge, 0, 0
            add(state, 0.0, right)
            right[:, :2], right[:, 2:] = right[:, 2:4] - right[:, :2], 0
            solve(right, response)
            growth.append(
                np.linalg.norm(response[:, :2] * evolving, axis=0) / np.linalg.norm(nudge, axis=0)
            )
            nudge = response[:, :2] * evolving
        share = np.nan_to_num(np.prod(growth[-4:], axis=0) ** 0.25).max()
    # The midpoint rule's three sweeps are stable up to 1.
    if share > (0.7 if plant.theta == 1 else 0.9):
        _log.warning(
            "time_step = %g is too long for the nonlinear term, which is explicit: rollouts may "
            "blow up or be inaccurate. Try %.2g or less",
            *(plant.time_step, plant.time_step * 0.5 / share),
        )
