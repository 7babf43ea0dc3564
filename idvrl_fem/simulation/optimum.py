"""The exact optimum of a linear problem, over all feedback laws.

The Riccati matrix is never formed. It grows by a positive increment L Lᵀ at each step back in
time, and L has no more columns than the targets have nodes (Chandrasekhar's form of the
recursion). A step then costs one sparse solve for each column.
"""

from dataclasses import dataclass, replace

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.errors import InputError
from idvrl_fem.plant.plant import Plant
from idvrl_fem.simulation.linear_step import LinearStep, compressed

# In multiplications, about ten seconds.
QUICK_BUDGET = 2e10


@dataclass(frozen=True)
class Optimum:
    """The best control at step k is −gains[k] x − offsets[k], with x the unknowns.

    Any other control, larger by v, adds vᵀ prices[k] v to the objective.
    """

    objective: float
    gains: Floats
    offsets: Floats
    prices: Floats

    def control(self, states: Floats, step: int) -> Floats:
        """For states in columns, controls in rows."""
        return np.asarray(-(self.gains[step] @ states).T - self.offsets[step])


def why_unknown(plant: Plant, budget: float) -> str | None:
    if plant.dynamics.terms or any(channel.varying_gain for channel in plant.channels):
        return "a source or the gain depends on the state or on time"
    if np.isfinite(plant.bounds).any():
        return "the controls are bounded"
    if plant.solver.factors is None:
        return "it needs the direct solver"
    rank, steps = plant.cost.weights.shape[0], plant.steps
    work = steps * rank * (plant.solver.factors.entries + plant.size * rank / 10)
    if work > budget or steps * len(plant.gram) * plant.size > budget / 200:
        return "it would take too long"
    return None


def solve_riccati(plant: Plant, starts: Floats, budget: float = np.inf) -> Optimum:
    """`starts` holds the equally likely starting states, in columns."""
    if reason := why_unknown(plant, budget):
        raise InputError(f"the exact optimum is not available: {reason}")
    cost, step = plant.cost, LinearStep(plant)
    actuators, inputs = len(plant.gram), step.inputs
    effort = plant.time_step * plant.gram / 2
    increment = step.cost_root()
    negligible = 1e-15 * np.square(increment).sum()

    # W is the Riccati matrix of the next step, plus that step's own cost.
    weighted = np.zeros_like(inputs)  # W [B, c]
    coupling: Floats = np.zeros((len(inputs), actuators))  # Aᵀ W B
    gain = coupling.T
    inverse: Floats = np.linalg.pinv(effort, hermitian=True)
    slope = np.zeros((len(inputs), 1))  # The value function's linear term.
    gains, offsets = np.empty((plant.steps, *gain.shape)), np.empty((plant.steps, actuators))
    prices = np.empty((plant.steps, actuators, actuators))
    noise_cost = noise_cost_of_step = 0.0
    for k in reversed(range(plant.steps)):
        pulled, noise = step.backward(increment)
        overlap = increment.T @ inputs
        steered = overlap[:, :actuators]
        weighted += increment @ overlap
        coupling = coupling + pulled @ steered
        noise_cost_of_step += np.square(noise).sum()
        noise_cost += noise_cost_of_step

        damping = np.linalg.cholesky(np.eye(len(steered)) + steered @ inverse @ steered.T)
        increment = np.linalg.solve(damping, (pulled - gain.T @ steered.T).T).T
        increment = compressed(increment, negligible)
        noise_cost += plant.start.noise**2 * np.square(increment[plant.dynamics.evolving]).sum()

        prices[k] = effort + inputs[:, :-1].T @ weighted[:, :-1]
        inverse = np.linalg.pinv(prices[k], hermitian=True)
        gains[k] = gain = inverse @ coupling.T
        wanted = cost.reading.T @ (cost.weights @ cost.desired((k + 1) * plant.time_step))
        slope += weighted[:, -1:] - wanted[:, None]
        pushed = inputs[:, :-1].T @ slope
        offsets[k] = (inverse @ pushed)[:, 0]
        slope = step.backward(slope)[0] - gain.T @ pushed

    law = Optimum(np.nan, gains, offsets, prices)
    return replace(law, objective=noise_cost + cost_without_noise(step, law, starts))


def cost_without_noise(step: LinearStep, law: Optimum, states: Floats) -> float:
    plant, cost, total = step.plant, step.plant.cost, 0.0
    effort = plant.time_step * plant.gram / 2
    for k in range(plant.steps):
        controls = law.control(states, k).T
        states = step.forward(states) + step.inputs[:, :-1] @ controls + step.inputs[:, -1:]
        errors = cost.reading @ states - cost.desired((k + 1) * plant.time_step)[:, None]
        total += (errors * (cost.weights @ errors)).sum() + (controls * (effort @ controls)).sum()
    return float(total / states.shape[1])
