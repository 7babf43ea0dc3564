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
from idvrl_fem.simulation.quadratic_cost import QuadraticCost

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
        return "a term is nonlinear, or a coefficient or the gain depends on time or on the state"
    if np.isfinite(plant.bounds).any():
        return "the controls are bounded"
    if plant.solver.factors is None:
        return "it needs the direct solver"
    if plant.cost.functional and plant.cost.functional.hessian is None:
        return "the cost is not quadratic, or its weights depend on time"
    rank, steps = QuadraticCost(plant).rank, plant.steps
    work = steps * rank * (plant.solver.factors.entries + plant.size * rank / 10)
    if work > budget or steps * len(plant.gram) * plant.size > budget / 200:
        return "it would take too long"
    return None


def solve_riccati(plant: Plant, starts: Floats, budget: float = np.inf) -> Optimum:
    """`starts` holds the equally likely starting states, in columns."""
    if reason := why_unknown(plant, budget):
        raise InputError(f"the exact optimum is not available: {reason}")
    return riccati(LinearStep(plant), starts)


def riccati(step: LinearStep, starts: Floats) -> Optimum:
    plant = step.plant
    actuators, inputs = len(plant.gram), step.inputs
    effort = plant.time_step * plant.gram / 2
    increment = step.cost_root()
    negligible = 1e-15 * np.square(increment).sum()

    # W is the Riccati matrix of the next step, plus that step's own cost.
    weighted = np.zeros_like(inputs)  # W B
    coupling: Floats = np.zeros((len(inputs), actuators))  # Aᵀ W B
    gain = coupling.T
    inverse: Floats = np.linalg.pinv(effort, hermitian=True)
    gains = np.empty((plant.steps, *gain.shape))
    prices = np.empty((plant.steps, actuators, actuators))
    noise_cost = noise_cost_of_step = 0.0
    for k in reversed(range(plant.steps)):
        pulled, noise = step.backward(increment)
        steered = increment.T @ inputs
        weighted += increment @ steered
        coupling = coupling + pulled @ steered
        noise_cost_of_step += np.square(noise).sum()
        noise_cost += noise_cost_of_step

        damping = np.linalg.cholesky(np.eye(len(steered)) + steered @ inverse @ steered.T)
        increment = np.linalg.solve(damping, (pulled - gain.T @ steered.T).T).T
        increment = compressed(increment, negligible)
        noise_cost += plant.start.noise**2 * np.square(increment[plant.dynamics.evolving]).sum()

        prices[k] = effort + inputs.T @ weighted
        inverse = np.linalg.pinv(prices[k], hermitian=True)
        gains[k] = gain = inverse @ coupling.T

    law = Optimum(np.nan, gains, _offsets(step, gains, prices), prices)
    return replace(law, objective=noise_cost + cost_without_noise(step, law, starts))


def _offsets(step: LinearStep, gains: Floats, prices: Floats) -> Floats:
    """Beside a path that the gains alone steer, the loads drop out and leave a linear cost."""
    plant, gradients = step.plant, []
    path: Floats = np.zeros((plant.size, 1))
    for k, gain in enumerate(gains):
        control = -gain @ path
        path = step.forward(path, control, k)
        of_state = step.cost.half_gradient(path, (k + 1) * plant.time_step)
        gradients.append((of_state, plant.time_step / 2 * plant.gram @ control))
    slope, offsets = np.zeros_like(path), np.empty(gains.shape[:2])
    for k, (of_state, of_control) in reversed(list(enumerate(gradients))):
        slope += of_state
        pushed = step.inputs.T @ slope + of_control
        offsets[k] = (np.linalg.pinv(prices[k], hermitian=True) @ pushed)[:, 0]
        slope = step.backward(slope)[0] - gains[k].T @ pushed
    return offsets


def cost_without_noise(step: LinearStep, law: Optimum, states: Floats) -> float:
    plant, total = step.plant, 0.0
    effort = plant.time_step * plant.gram / 2
    for k in range(plant.steps):
        controls = law.control(states, k).T
        states = step.forward(states, controls, k)
        total += step.cost.total(states, (k + 1) * plant.time_step)
        total += (controls * (effort @ controls)).sum()
    return float(total / states.shape[1])
