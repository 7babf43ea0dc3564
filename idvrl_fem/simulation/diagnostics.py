"""Questions to a plant's linear part: how much its noise does, and what its steps get wrong."""

from dataclasses import replace

import numpy as np

from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.simulation.simulator import FieldSimulator

_SAMPLED_VALUES, _FEWEST_ROLLOUTS, _MOST_ROLLOUTS = 500_000, 32, 2048
_POWER_ITERATIONS = 60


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
    found = found[:, found.max(axis=0) > 0]
    return float((-found.min(axis=0) / found.max(axis=0)).max(initial=0))


def fastest_growth(plant: Plant) -> float:
    """The rate of the fastest mode that grows, if a step could be too long for it. Otherwise 0."""
    dynamics, reach = plant.dynamics, plant.theta * plant.time_step
    sizes, own = dynamics.rate.sum(axis=1), dynamics.rate.diagonal() > 0
    if not (
        np.array_equal(own, dynamics.evolving) and (abs(dynamics.rate).sum(axis=1)[~own] == 0).all()
    ):
        return 0.0
    # Diffusion and transport leave a uniform field alone, so these are the rates of reaction.
    each = dynamics.fields[:, None] == np.unique(dynamics.fields)
    rates, rows = -(dynamics.stiffness @ (1.0 * each)), sizes > 1e-6 * dynamics.rate.diagonal()
    bound = (np.where(each, rates, np.abs(rates)).sum(axis=1)[rows] / sizes[rows]).max(initial=0)
    if bound * reach < 1:
        return 0.0
    # Swings and far too high a bound both look like growth at first. A nearer shift looks longer.
    shift, rate = 2 * bound, _rate_near(plant, 2 * bound)
    while 1 / reach <= rate < shift / 4:
        shift, rate = 2 * rate, _rate_near(plant, 2 * rate)
    return rate


def _rate_near(plant: Plant, shift: float) -> float:
    """By inverse iteration. Steps of length 1/shift amplify the fastest mode below it most."""
    dynamics = plant.dynamics
    solver = LinearSolver(
        shift * dynamics.rate + dynamics.stiffness, plant.numerics.dimension, "auto"
    )
    mode: Floats = 1.0 + np.random.default_rng(0).random((plant.size, 1))
    gains = []
    for _ in range(_POWER_ITERATIONS):
        mode = solver.solved(dynamics.rate @ (mode / np.linalg.norm(mode)))
        gains.append(np.log(np.linalg.norm(mode)))
    return max(0.0, float(shift - np.exp(-np.mean(gains[_POWER_ITERATIONS // 2 :]))))
