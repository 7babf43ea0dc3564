"""Measure a policy on fresh rollouts."""

import logging
import math
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from idvrl_fem.arrays import Batch, Floats
from idvrl_fem.learning.compiled_pass import make_pass
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator
from idvrl_fem.learning.rollouts import Controller, idle, roll_out, seed_for, to_numpy
from idvrl_fem.results.performance import Performance
from idvrl_fem.results.rivals import PiLoops, Rivals, tuned_schedule
from idvrl_fem.results.robustness import over_the_ranges
from idvrl_fem.simulation.references import References, references
from idvrl_fem.simulation.simulator import FieldSimulator

_log = logging.getLogger(__name__)
_LEAST_ROLLOUTS, _MOST_ROLLOUTS, _MOST_IDLE_ROLLOUTS = 200, 20_000, 1000
_PRECISION, _PRECISION_BESIDE_OPTIMUM = 0.005, 0.002


@dataclass(frozen=True)
class Course:
    """By step: the mean state cost, and the variance of the readings across rollouts."""

    state_costs: Floats
    variances: Floats
    targets: Any = None  # As `Performance.courses` gives them.


class _Trials:
    """Batches of rollouts under one controller, with the means of their mirrored pairs.

    The two of a pair are not independent. Pairs that blew up are counted, and left out.
    """

    def __init__(self, simulator: Simulator, controller: Controller, seed: int, batch: int) -> None:
        self.performance = Performance(simulator) if isinstance(simulator, FieldSimulator) else None
        self.in_detail = False
        self._simulator, self._controller = simulator, controller
        self._seed, self._batch = seed, batch
        self.pairs = np.empty((0, 2))  # The objective, and its state cost.
        self._course = np.zeros((2, simulator.steps))

    def run_batch(self) -> None:
        simulator, first = self._simulator, self.rollouts
        is_watched = first < _LEAST_ROLLOUTS

        def watched(step: int, observation: Batch) -> Batch:
            if is_watched:
                self._course[1, step] += to_numpy(observation).var(axis=0, dtype=float).sum()
            return self._controller(step, observation)

        with ExitStack() as stack:
            if isinstance(simulator, FieldSimulator) and self.performance:
                self.performance.in_full = is_watched and self.in_detail
                stack.enter_context(simulator.watched_by(self.performance))
            done = roll_out(simulator, watched, self._seed, range(first, first + self._batch))
        totals = np.column_stack([done.objectives, done.state_costs.sum(axis=0)])
        self.pairs = np.concatenate([self.pairs, totals.reshape(-1, 2, 2).mean(axis=1)])
        sound = np.isfinite(totals).reshape(-1, 4).all(axis=1).repeat(2)
        self._course[0] += done.state_costs[:, sound].sum(axis=1)
        if self.performance:
            self.performance.keep(sound)

    @property
    def rollouts(self) -> int:
        return 2 * len(self.pairs)

    @property
    def sound(self) -> Floats:
        return self.pairs[np.isfinite(self.pairs).all(axis=1)]

    @property
    def blown_up(self) -> int:
        return self.rollouts - 2 * len(self.sound)

    def course(self) -> Course:
        return Course(
            self._course[0], self._course[1], self.performance and self.performance.courses()
        )


def _mean_and_error(values: Floats) -> tuple[float, float]:
    if len(values) < 2:
        return math.nan, math.nan
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))


def _estimate(
    trials: _Trials, most: int, beside: tuple[_Trials, float] | None = None
) -> tuple[float, float]:
    """The objective and its standard error.

    `beside` is a controller whose exact objective is known. On the same noise it is a control
    variate, which removes most of the sampling error.
    """
    while True:
        trials.run_batch()
        values, precision = trials.sound[:, 0], _PRECISION
        if beside is not None:
            beside[0].run_batch()
            luck = beside[0].pairs[:, 0] - beside[1]
            if not (trials.blown_up or beside[0].blown_up) and luck.std() > 1e-6 * abs(beside[1]):
                values = min(values, values - luck, key=np.std)
                precision = _PRECISION_BESIDE_OPTIMUM if trials.rollouts < most / 10 else precision
        mean, error = _mean_and_error(values)
        is_precise = not error > precision * abs(mean)
        if trials.rollouts >= _LEAST_ROLLOUTS and (is_precise or trials.rollouts >= most):
            return mean, error


@np.errstate(all="ignore")
def measure(
    simulator: Simulator, policy: Policy, seed: int, batch: int, rivals: Rivals
) -> tuple[dict[str, Any], Course]:
    """The figures of `summary.json` that come from rollouts. All cases share their noise."""
    seed, batch = seed_for(seed, "evaluate"), batch + batch % 2
    steer = make_pass(policy, simulator, batch, keep=False)
    controlled = _Trials(simulator, steer, seed, batch)
    free, known, beside = (
        _Trials(simulator, idle(simulator, batch), seed, batch),
        References(),
        None,
    )
    if isinstance(simulator, FieldSimulator):
        known = references(simulator.plant, simulator.starts)
        if law := known.optimum:
            best = _Trials(
                simulator, lambda k, _: law.control(simulator.states(True), k), seed, batch
            )
            beside = best, law.objective
    # Ranges spread the objective too far for any number of rollouts to pin it down.
    has_ranges = isinstance(simulator, FieldSimulator) and simulator.plant.ranges
    most, controlled.in_detail = _MOST_IDLE_ROLLOUTS if has_ranges else _MOST_ROLLOUTS, True
    objective, error = _estimate(controlled, most, beside)
    sampled, state_cost = controlled.sound.sum(axis=0)
    figures: dict[str, Any] = {
        "objective": objective,
        "objective_stderr": error,
        "state_cost": float(objective * state_cost / sampled if sampled else objective),
        "uncontrolled_objective": _estimate(free, _MOST_IDLE_ROLLOUTS)[0],
        "schedule_objective": known.schedule,
        "sensor_optimal_objective": known.sensor_optimal,
        "optimal_objective": known.optimum and known.optimum.objective,
        "evaluation_rollouts": controlled.rollouts,
        "blown_up_rollouts": controlled.blown_up,
        "pi_objective": None,
        "targets": [],
        "actuators": [],
    }
    if free.blown_up:
        _log.info(
            "With no control, %d of %d rollouts blew up or were paired with one that did. They "
            "are left out of that objective.",
            *(free.blown_up, free.rollouts),
        )
    figures["uncontrolled_blown_up_rollouts"] = free.blown_up
    if controlled.performance and free.performance:
        each = zip(controlled.performance.targets(), free.performance.finals(), strict=True)
        figures["targets"] = [target | {"uncontrolled": alone} for target, alone in each]
        figures["actuators"] = controlled.performance.actuators()
    if isinstance(simulator, FieldSimulator):
        figures |= _beside_rivals(
            simulator,
            steer,
            (objective, controlled.pairs[:, 0]),
            known,
            seed,
            batch,
            rivals,
        )
    return figures, controlled.course()


def _beside_rivals(
    simulator: FieldSimulator,
    policy: Controller,
    result: tuple[float, Floats],
    known: References,
    seed: int,
    batch: int,
    rivals: Rivals,
) -> dict[str, Any]:
    """`result` is the policy's objective and its pairs. A rival runs on the first of those."""

    def objective(rival: Controller) -> float:
        trials = _Trials(simulator, rival, seed, batch)
        mean = _estimate(trials, _LEAST_ROLLOUTS)[0]
        own = result[1][: len(trials.pairs)].mean()
        # The same luck befell both, as far as their costs are alike.
        luck = (own - result[0]) * min(1.0, mean / own) if own > 0 else 0.0
        return math.inf if trials.blown_up else float(mean - luck)

    figures: dict[str, Any] = {"schedule_is_exact": known.schedule is not None}
    if known.schedule is None and rivals.are_worthwhile:
        trials = min(rivals.iterations // 4, 25)
        schedule = tuned_schedule(simulator, policy, batch, seed_for(seed, "tune"), trials)
        figures["schedule_objective"] = objective(schedule)
    rival = PiLoops(simulator, rivals.loops) if rivals.loops else None
    figures |= {
        "pi_objective": rival and objective(rival),
        "pi_loops": [*map(asdict, rivals.loops)],
    }
    return figures | over_the_ranges(simulator, policy, rival, seed, batch)
