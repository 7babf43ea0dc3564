"""Whether a plant's nonlinear terms may be explicit.

They may not if, within one step, they change some disturbance by most of its size. A power
iteration on the step's response to their derivative finds the worst one.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.compute.tracing import Clock
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.simulator import FieldSimulator

WATCHED = LANES // 2  # Each state has a disturbed one beside it.
_SPANS, _HARMLESS = 8, 0.1
_STEPS_BEFORE_BLOW_UP = 6
_UNKNOWNS_AT_ONCE = 400  # Times steps. On a small plant, Python outweighs one step's arithmetic.
_Case = tuple[Floats, Floats, float]  # States, inputs and ranges, and the time.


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
        self._buffers = cache(lambda width: [self._host.zeros(plant.size, width) for _ in range(3)])
        self._evolving = plant.dynamics.evolving[:, None]

    def before_any_rollout(self) -> Stiffness:
        start = self._plant.start
        ends = np.array([[part.least, part.greatest] for part in self._plant.ranges]).reshape(-1, 2)
        values = np.vstack([np.tile(self._plant.drive.rest[:, None], 2), ends]).repeat(2, axis=1)
        return self.at(np.column_stack(2 * [start.state, start.typical]), values, 0.0)

    def along(
        self, simulator: FieldSimulator, controller: Callable[[int, Batch], Batch]
    ) -> Stiffness:
        """On `WATCHED` rollouts, of which half are also tried with other inputs and ranges.

        One power iteration screens every step. The worst step of each span of time gets them all,
        and so do those before the first rollout blows up.
        """
        plant, to_numpy, random = self._plant, simulator.backend.to_numpy, np.random.default_rng(0)
        recent: deque[_Case] = deque(maxlen=_STEPS_BEFORE_BLOW_UP)
        worst: dict[int, tuple[float, _Case]] = {}
        found, has_blown_up, ends = Stiffness(), False, self._ends()
        rough = random.normal(size=(plant.size, WATCHED)) * plant.dynamics.evolving[:, None]
        mode: Floats = rough
        waiting: list[_Case] = []
        at_once = 1 if self._reads_time() else max(1, _UNKNOWNS_AT_ONCE // plant.size)
        states = simulator.starts
        levels = np.hstack(
            [np.tile([0.0, 1.0], (len(ends[0]), 1)), np.zeros((len(ends[0]), WATCHED // 2 - 2))]
        )

        def screen() -> None:
            nonlocal mode
            given = (np.hstack([it[k] for it in waiting]) for k in range(2))
            modes: Floats = np.tile(mode + 0.3 * rough, len(waiting))
            modes, gains = self._iterated(next(given), next(given), waiting[0][2], modes)[:2]
            for case, gain in zip(waiting, gains.reshape(-1, WATCHED).max(axis=1), strict=True):
                span = int(_SPANS * case[2] / plant.time_step / plant.steps)
                if gain > worst.get(span, (_HARMLESS, case))[0]:
                    worst[span] = gain, case
            mode, waiting[:] = modes[:, -WATCHED:], []

        def note(after: Batch, context: StepContext) -> None:
            nonlocal states, found, has_blown_up
            before, values = states, np.array(to_numpy(context.values[:, :WATCHED]), dtype=float)
            states = np.array(to_numpy(after[:, :WATCHED]), dtype=float)
            case = before, values, context.t
            recent.append(case)
            if not has_blown_up and (blown := ~np.isfinite(states).all(axis=0)).any():
                has_blown_up = True
                for earlier, given, t in recent:
                    found |= Stiffness(self.at(earlier[:, blown], given[:, blown], t).stiff)
            levels[:, 2:] = (2 * random.random(levels[:, 2:].shape) - 0.5).clip(0, 1)
            values, tried = values.copy(), ends[0] + levels * (ends[1] - ends[0])
            np.copyto(values[:, WATCHED // 2 :], tried, where=np.isfinite(tried))
            waiting.append((before, values, context.t))
            if len(waiting) == at_once:
                screen()

        simulator = simulator.unpaired().watched_by(note)
        observation = simulator.reset(0, range(WATCHED))
        states = simulator.states()
        for step in range(simulator.steps):
            control = simulator.backend.constant(controller(step, observation))
            observation = simulator.step(control)[0]
        if waiting:
            screen()
        for _, case in worst.values():
            found |= self.at(*case)
        return found

    def _reads_time(self) -> bool:
        """If not, several steps can share a batch. A `Clock` refuses to be used outside a trace."""
        (state, right, _), plant = self._buffers(LANES), self._plant
        values = np.ones((plant.drive.count + len(plant.ranges), LANES))
        clock: Any = Clock(float)
        try:
            self._add(state, StepContext(clock, state, values), right)
        except Exception:
            return True
        return False

    def _ends(self) -> Floats:
        """Of the inputs and the ranges, as two columns."""
        ranges = np.reshape([(it.least, it.greatest) for it in self._plant.ranges], (-1, 2))
        return np.hstack([self._plant.drive.bounds, ranges.T])[..., None]

    def _iterated(
        self, states: Floats, values: Floats, t: float, mode: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The next mode and its gain in the largest entry, then a disturbance and its response."""
        count = states.shape[1]
        state, right, _ = self._buffers(width := padded(2 * count))
        own, disturbed = slice(count), slice(count, 2 * count)
        sizes = np.abs(states * self._evolving).max(axis=0)
        sizes = 1e-6 * np.where(sizes > 0, sizes, np.nanmax(sizes, initial=0) or 1.0)
        perturbation = mode * (sizes / np.abs(mode).max(axis=0).clip(min=1e-300))
        state[:, own], state[:, disturbed], right[:] = states, states + perturbation, 0
        given = np.ascontiguousarray(values[:, np.arange(width) % count])
        self._add(state, StepContext(t, state, given), right)
        right[:, own] = right[:, disturbed] - right[:, own]
        after = self._solved(count)
        largest = np.nan_to_num(np.abs(after).max(axis=0), posinf=0)
        mode = np.where(largest > 0, after / largest.clip(min=1e-300), 0.0)
        return mode, np.nan_to_num(largest / sizes), perturbation, after

    def _solved(self, count: int) -> Floats:
        _, right, response = self._buffers(padded(2 * count))
        right[:, count:], response[:] = 0, 0
        self._solve(right, response)
        return np.asarray(response[:, :count] * self._evolving)

    @np.errstate(all="ignore")
    def at(self, states: Floats, values: Floats, t: float) -> Stiffness:
        mode: Floats = np.random.default_rng(0).normal(size=states.shape) * self._evolving
        shares, count = [], states.shape[1]
        for _ in range(12):
            mode, _, perturbation, after = self._iterated(states, values, t, mode)
            shares.append(np.linalg.norm(after, axis=0) / np.linalg.norm(perturbation, axis=0))
        share = np.nan_to_num(np.prod(shares[-4:], axis=0) ** 0.25, posinf=0)
        self._buffers(padded(2 * count))[1][:, :count] = self._plant.dynamics.rate @ perturbation
        squares = np.square(perturbation).sum(axis=0)
        pushes_on = (after * perturbation).sum(axis=0) > 0.8 * shares[-1] * squares
        grows = pushes_on & (((after + self._solved(count)) * perturbation).sum(axis=0) > squares)
        return Stiffness(float((share * ~grows).max()), float((share * grows).max()))
