"""Whether a plant's nonlinear terms may be explicit.

They may not if, within one step, they change some disturbance by most of its size. A power
iteration on the step's response to their derivative finds the worst one.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.simulator import FieldSimulator

WATCHED = LANES // 2  # Each state has a disturbed one beside it.
_VISITS = 5
_STEPS_BEFORE_BLOW_UP = 6


@dataclass(frozen=True)
class Stiffness:
    """The largest such shares. If the plant itself makes the disturbance grow, it is `growth`."""

    stiff: float = 0.0
    growth: float = 0.0

    def __or__(self, other: "Stiffness") -> "Stiffness":
        return Stiffness(max(self.stiff, other.stiff), max(self.growth, other.growth))


def limit_of(plant: Plant) -> float:
    return 0.7 if plant.theta == 1 else 0.9  # The midpoint rule's three sweeps are stable up to 1.


class StiffnessEstimator:
    def __init__(self, plant: Plant) -> None:
        assert plant.dynamics.terms is not None
        self._plant, self._host = plant, Host(np.float64)
        self._add = plant.dynamics.terms.on(self._host, plant.theta * plant.time_step)
        self._solve = plant.solver.on(self._host)

    def before_any_rollout(self) -> Stiffness:
        start = self._plant.start
        ends = np.array([[part.least, part.greatest] for part in self._plant.ranges]).reshape(-1, 2)
        values = np.vstack([np.tile(self._plant.drive.rest[:, None], 2), ends]).repeat(2, axis=1)
        return self.at(np.column_stack(2 * [start.state, start.typical]), values, 0.0)

    def along(
        self, simulator: FieldSimulator, controller: Callable[[int, Batch], Batch]
    ) -> Stiffness:
        """On `WATCHED` rollouts: at a few times, and before the first of them blows up."""
        steps, found, has_blown_up = simulator.steps, Stiffness(), False
        visits = np.linspace(0, steps - 1, _VISITS + 1).round()[1:]
        recent: deque[tuple[Floats, Floats, float]] = deque(maxlen=_STEPS_BEFORE_BLOW_UP)
        simulator = simulator.unpaired()
        observation = simulator.reset(0, range(WATCHED))
        for step in range(steps):
            control = simulator.backend.constant(controller(step, observation))
            observation = simulator.step(control)[0]
            states, t = simulator.states(), min(step + 1, steps - 1) * simulator.time_step
            if step in visits:
                found |= self.at(states, simulator.values(), t)
            if not has_blown_up and (blown := ~np.isfinite(states).all(axis=0)).any():
                has_blown_up = True
                for earlier, values, then in recent:
                    found |= Stiffness(self.at(earlier[:, blown], values[:, blown], then).stiff)
            recent.append((states, simulator.values(), t))
        return found

    @np.errstate(all="ignore")
    def at(self, states: Floats, values: Floats, t: float) -> Stiffness:
        plant, count = self._plant, states.shape[1]
        evolving = plant.dynamics.evolving[:, None]
        sizes = np.abs(states * evolving).max(axis=0)
        sizes = 1e-6 * np.where(sizes > 0, sizes, np.nanmax(sizes, initial=0) or 1.0)
        state, right, response = (self._host.zeros(plant.size, LANES) for _ in range(3))
        own, disturbed = slice(count), slice(count, 2 * count)
        state[:] = np.nan_to_num(states[:, :1])
        context = StepContext(t, state, np.ascontiguousarray(values[:, np.arange(LANES) % count]))

        def solved() -> Floats:
            right[:, count:], response[:] = 0, 0
            self._solve(right, response)
            return np.array(response[:, own] * evolving)

        after: Floats = np.random.default_rng(0).normal(size=states.shape) * evolving
        shares = []
        for _ in range(12):
            perturbation = after * sizes / np.abs(after).max(axis=0).clip(min=1e-300)
            state[:, own], state[:, disturbed], right[:] = states, states + perturbation, 0
            self._add(state, context, right)
            right[:, own] = right[:, disturbed] - right[:, own]
            after = solved()
            shares.append(np.linalg.norm(after, axis=0) / np.linalg.norm(perturbation, axis=0))
        share = np.nan_to_num(np.prod(shares[-4:], axis=0) ** 0.25, posinf=0)
        right[:, own] = plant.dynamics.rate @ perturbation
        squares = np.square(perturbation).sum(axis=0)
        pushes_on = (after * perturbation).sum(axis=0) > 0.8 * shares[-1] * squares
        grows = pushes_on & (((after + solved()) * perturbation).sum(axis=0) > squares)
        return Stiffness(float((share * ~grows).max()), float((share * grows).max()))
