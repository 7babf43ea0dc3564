"""Two questions to a plant's linear part: how much its noise does, and whether its steps dip."""

from dataclasses import replace

import numpy as np

from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.simulation.simulator import FieldSimulator

_SAMPLED_VALUES, _FEWEST_ROLLOUTS, _MOST_ROLLOUTS = 500_000, 32, 2048


@np.errstate(all="ignore")
def fluctuation(plant: Plant, reading: Sparse, weights: Floats) -> float:
    """The root of the weighted mean variance of these values at the end, for rho = 1."""
    dynamics = replace(
        plant.dynamics, load=0 * plant.dynamics.load, terms=None, loads=None, inputs=None
    )
    # A gain that depends on the state needs that state, which the variance then leaves out.
    start = replace(plant.start, noise=0.0, warm_up=0, drift=None)
    if not any(channel.varying_gain for channel in plant.channels):
        start = replace(start, state=0 * start.state)
    numerics = replace(plant.numerics, precision="float64")
    simulator = FieldSimulator(
        replace(plant, dynamics=dynamics, start=start, rho=1e12, numerics=numerics)
    ).unpaired()
    count = int(np.clip(_SAMPLED_VALUES // plant.size, _FEWEST_ROLLOUTS, _MOST_ROLLOUTS))
    simulator.reset(0, range(count))
    for _ in range(simulator.steps):
        simulator.step(np.zeros((count, plant.drive.count)))
    return float(
        1e6
        * np.sqrt(np.average((reading @ simulator.states()).var(axis=1, ddof=1), weights=weights))
    )


def deepest_dip(plant: Plant) -> float:
    """How far one step lowers some node under a load that only raises, as a share of its rise."""
    dynamics = plant.dynamics
    pushes = dynamics.load - dynamics.stiffness @ plant.start.state
    pushes *= np.abs(pushes) > 1e-6 * (abs(dynamics.stiffness) @ np.abs(plant.start.state))
    inputs = [(it.testing @ it.mass @ it.profiles.T).toarray() for it in plant.channels]
    inputs += [] if dynamics.inputs is None else [dynamics.inputs.toarray()]
    loads = np.column_stack([pushes, *inputs])
    loads = np.abs(
        loads[:, loads.min(axis=0) * loads.max(axis=0) >= -1e-6 * np.ptp(loads, axis=0) ** 2]
    )
    found = plant.solver.solved(np.pad(loads, ((0, 0), (0, 1))))
    return float((-found.min(axis=0) / found.max(axis=0).clip(min=1e-300)).max())
