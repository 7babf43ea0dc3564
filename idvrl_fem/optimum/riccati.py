"""The exact optimum of a linear problem, over all feedback laws.

The Riccati matrix is never formed. At each step back in time it changes by L Σ Lᵀ, with signs Σ,
and L has few columns (Chandrasekhar's form of the recursion). A step then costs one sparse solve
for each column. A weight that changes, or a step with no control, only adds columns.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from idvrl_fem.optimum.linear_step import LinearStep, compressed
from idvrl_fem.optimum.quadratic_cost import QuadraticCost, rank_of
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError

# In multiplications, about ten seconds.
QUICK_BUDGET = 2e10


@dataclass(frozen=True)
class Optimum:
    """The best control in period k is −gains[k] z − offsets[k], both as `step` has them.

    Any other control, larger by v, adds vᵀ prices[k] v to the objective.
    """

    step: LinearStep
    objective: float
    gains: Floats
    offsets: Floats
    prices: Floats

    def control(self, states: Floats, period: int) -> Floats:
        """For the plant's and the drive's states in columns, the commands in rows."""
        step, scaled = self.step, states.copy()
        scaled[step.driven] *= step.units[:, None]
        controls = -(self.gains[period][:, : len(states)] @ scaled).T - self.offsets[period]
        held = states[step.driven][: controls.shape[1]]
        return np.asarray(controls + held.T if len(held) else controls)


def why_unknown(plant: Plant, budget: float) -> str | None:
    if plant.ranges:
        return "some parameters differ between rollouts"
    if plant.start.draw:
        return "the start is drawn by a function"
    if plant.dynamics.terms or any(channel.varying_gain for channel in plant.channels):
        return "a term is nonlinear, or a coefficient or the gain depends on the state or on time"
    if np.isfinite([*plant.drive.bounds, plant.drive.reach]).any():
        return "the controls are bounded"
    if any(part.limit for part in plant.cost.targets):
        return "a target has limits"
    if plant.cost.has_formulas:
        return "a target has a cost of its own"
    if plant.solver.factors is None:
        return "it needs the direct solver"
    if plant.cost.functional and plant.cost.functional.slope is None:
        return "the cost is not quadratic, or its weights depend on time"
    rank, steps, size = rank_of(plant), plant.steps, plant.size + len(plant.drive.start)
    work = (
        steps
        * rank
        * (plant.solver.factors.entries + size * rank / 10 + size * len(plant.drive.start))
    )
    if work > budget or steps * plant.drive.count * size > budget / 200:
        return "it would take too long"
    return None


def solve_riccati(plant: Plant, starts: Floats) -> Optimum:
    """`starts` holds the equally likely starting states, in columns."""
    if reason := why_unknown(plant, np.inf):
        raise InputError(f"the exact optimum is not available: {reason}")
    step = LinearStep(plant)
    if not (cost := QuadraticCost(step)).is_convex:
        raise InputError("the exact optimum is not available: the cost is not convex")
    return riccati(step, cost, starts)


class _Signed(NamedTuple):
    """The matrix `columns` diag(`signs`) `columns`ᵀ."""

    columns: Floats
    signs: Floats

    def plus(self, columns: Floats, sign: float) -> "_Signed":
        signs = np.append(self.signs, np.full(columns.shape[1], sign))
        return _Signed(np.hstack([self.columns, columns]), signs)

    def trimmed(self, negligible: float) -> "_Signed":
        up, down = (compressed(self.columns[:, it * self.signs > 0], negligible) for it in (1, -1))
        return _Signed(up, np.ones(up.shape[1])).plus(down, -1.0)


def _inverse(price: Floats) -> Floats:
    """Actuators differ in their units."""
    units = np.sqrt(np.outer(*2 * [np.abs(price.diagonal()).clip(min=1e-150)]))
    return np.asarray(np.linalg.pinv(price / units, rtol=1e-13, hermitian=True) / units)


def _root(price: Floats) -> Floats:
    units = np.sqrt(np.abs(price.diagonal()).clip(min=1e-150))
    sizes, directions = np.linalg.eigh(price / np.outer(units, units))
    return np.asarray(units[:, None] * directions * np.sqrt(sizes.clip(min=0)))


def riccati(step: LinearStep, cost: QuadraticCost, starts: Floats) -> Optimum:
    plant, inputs, hold = step.plant, step.inputs, step.plant.drive.hold
    roots = [
        (it.root, np.diff(it.shares[::-1], prepend=0)[::-1])
        for it in cost.squares
        if it.root is not None
    ]
    negligible = 1e-15 * sum(np.square(it[: plant.size]).sum() * jumps.max() for it, jumps in roots)

    # W is the Riccati matrix of the next step, plus that step's own cost.
    change = _Signed(np.zeros((step.size, 0)), np.zeros(0))  # Of W, since the step after.
    price, coupling = step.price, np.zeros_like(inputs)  # R + Bᵀ W B, and Aᵀ W B.
    gains = np.empty((plant.steps // hold, *inputs.T.shape))
    prices = np.empty((len(gains), *price.shape))
    gain: Floats | None = None  # Of the step after, if that had a control.
    noise_cost = noise_cost_of_step = 0.0
    for k in reversed(range(plant.steps)):
        for root, jumps in roots:
            if jumps[k]:
                change = change.plus(np.sqrt(abs(jumps[k])) * root, np.sign(jumps[k]))
        pulled, noise = step.backward(change.columns)
        noise_cost_of_step += np.square(noise).sum(axis=0) @ change.signs
        noise_cost += noise_cost_of_step
        steered = change.columns.T @ inputs
        signed, earlier = change.signs[:, None] * steered, price
        price, coupling = price + steered.T @ signed, coupling + pulled @ signed

        change, acts, inverse = _Signed(pulled, change.signs), k % hold == 0, _inverse(price)
        if gain is not None and acts:
            sizes, turn = np.linalg.eigh(np.diag(change.signs) - signed @ inverse @ signed.T)
            change = _Signed(
                (pulled - gain.T @ steered.T) @ turn * np.sqrt(np.abs(sizes)), np.sign(sizes)
            )
        elif gain is not None:
            change = change.plus(gain.T @ _root(earlier), 1.0)
        elif acts:
            change = change.plus(coupling @ inverse @ _root(price), -1.0)
        change, gain = change.trimmed(negligible), inverse @ coupling.T if acts else None
        at_start = change.columns[: plant.size][plant.dynamics.evolving]
        noise_cost += plant.start.noise**2 * np.square(at_start).sum(axis=0) @ change.signs
        if gain is not None:
            gains[k // hold], prices[k // hold] = gain, price

    law = Optimum(step, np.nan, gains, _offsets(step, cost, gains, prices), prices)
    return replace(law, objective=noise_cost + cost_without_noise(law, cost, starts))


def _offsets(step: LinearStep, cost: QuadraticCost, gains: Floats, prices: Floats) -> Floats:
    """Beside a path that the gains alone steer, the loads drop out and leave a linear cost."""
    hold, gradients = step.plant.drive.hold, []
    path: Floats = np.zeros((step.size, 1))
    for k in range(step.plant.steps):
        control = -gains[k // hold] @ path * (k % hold == 0)
        path = step.forward(path, control, k)
        gradients.append((cost.half_gradient(path, k), step.price @ control))
    slope, offsets = np.zeros_like(path), np.empty(gains.shape[:2])
    for k, (of_state, of_control) in reversed(list(enumerate(gradients))):
        pushed = step.inputs.T @ (slope + of_state) + of_control
        slope = step.backward(slope + of_state)[0]
        if k % hold == 0:
            offsets[k // hold] = (_inverse(prices[k // hold]) @ pushed)[:, 0]
            slope -= gains[k // hold].T @ pushed
    return offsets


def cost_without_noise(law: Optimum, cost: QuadraticCost, starts: Floats) -> float:
    step, hold, total = law.step, law.step.plant.drive.hold, 0.0
    states = step.starts(starts)
    for k in range(step.plant.steps):
        controls = (-law.gains[k // hold] @ states - law.offsets[k // hold, :, None]) * (
            k % hold == 0
        )
        states = step.forward(states, controls, k)
        total += cost.total(states, k) + (controls * (step.price @ controls)).sum()
    return float(total / states.shape[1])
