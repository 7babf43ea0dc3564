"""The time to come within 10% of the best known objective: ours, and a tuned PPO's and SAC's.

OMP_NUM_THREADS=1 python -m benchmarks.race [TASK ...]
"""

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS, built_in, trainer_for
from benchmarks.deep_rl import Agent, candidates
from benchmarks.feedback_tasks import TASKS
from benchmarks.tables import record
from idvrl_fem.learning.trainer import make_trainer
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.rollout.rollouts import Controller, roll_out
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.runtime.threads import one_thread_pool
from idvrl_fem.simulation.simulator import FieldSimulator

RACES = {name: TASKS[name] for name in ("noisy_plate", "unstable_rod")}
RACES["kuramoto_sivashinsky1d"] = built_in("kuramoto_sivashinsky1d")
# A rival gets this many times our slowest seed's time, and at least so many seconds.
ALLOWANCE, LEAST_SECONDS = 10, 30
CANDIDATES, LOOKS, JUDGED, CLOSE = 12, 6, 256, 1.1


class Lap(NamedTuple):
    """`samples` are steps of one rollout, and `ratio` is to the best known objective."""

    seconds: float
    samples: int
    ratio: float


class Course:
    """Everyone is judged off the clock, without exploration, on the same fresh rollouts."""

    def __init__(self, problem: iv.Problem) -> None:
        self.problem, self._warmed = problem, trainer_for(problem)
        try:
            self.best = iv.optimal_controller(problem).objective
        except iv.InputError:
            options = {"overwrite": True, "plots": False, "verbose": False}
            self.best = iv.train(problem, RUNS / problem.name, **options).summary["objective"]
        self._warmed.step()

    def ratio(self, controller: Controller) -> float:
        done = roll_out(self._warmed.simulator, controller, 2**40, range(JUDGED))
        return float(np.nan_to_num(done.objectives.mean() / self.best, nan=math.inf))

    def ours(self, seed: int) -> Lap:
        """From a built simulator with compiled kernels, as for the rivals. Probing counts."""
        simulator, settings = self._warmed.simulator, replace(self._warmed.settings, seed=seed)
        lap, trainer, step = Lap(0.0, 0, math.inf), None, FieldSimulator.step
        while lap.ratio > CLOSE and not (trainer and trainer.finished):
            counts: list[int] = []

            def counted(own: FieldSimulator, control: Any, counts: list[int] = counts) -> Any:
                counts.append(len(control))
                return step(own, control)

            with mock.patch.object(FieldSimulator, "step", counted), one_thread_pool():
                started = time.perf_counter()
                trainer = trainer or make_trainer(simulator, settings, Ranks())
                trainer.step()
                seconds = time.perf_counter() - started
            ratio = self.ratio(make_pass(trainer.policy, simulator, JUDGED, keep=False))
            lap = Lap(lap.seconds + seconds, lap.samples + sum(counts), ratio)
        return lap

    def theirs(self, kind: str, settings: dict[str, Any], seed: int, budget: float) -> Lap:
        """Its best policy counts."""
        agent, lap = Agent(self.problem, kind, settings, seed), Lap(0.0, 0, math.inf)
        while lap.ratio > CLOSE and lap.seconds < budget:
            seconds = lap.seconds + agent.learn_for(budget / LOOKS)
            lap = Lap(seconds, agent.samples, min(lap.ratio, self.ratio(agent.controller)))
        return lap


def cells(laps: list[Lap]) -> list[str]:
    return [
        ", ".join(f"{it.seconds:.3g}" for it in laps),
        f"{max(it.samples for it in laps):,}",
        ", ".join(f"{it.ratio:.3g}" for it in laps),
    ]


def race(name: str) -> Iterator[list[str]]:
    course = Course(RACES[name])
    ours = [course.ours(seed) for seed in range(3)]
    yield [name, "ours", *cells(ours)]
    budget = max(ALLOWANCE * max(it.seconds for it in ours), LEAST_SECONDS)
    for kind in ("PPO", "SAC"):
        tuned = min(
            candidates(kind, CANDIDATES),
            key=lambda settings: course.theirs(kind, settings, 3, budget / 3).ratio,
        )
        laps = [course.theirs(kind, tuned, seed, budget) for seed in range(3)]
        print(f"{kind} was tuned to {tuned}")
        yield [name, kind, *cells(laps)]


if __name__ == "__main__":
    header = [
        "task",
        "learner",
        "seconds, seeds 0 to 2",
        "most steps simulated",
        "objective / best known",
    ]
    record("race", header, (row for it in sys.argv[1:] or RACES for row in race(it)), keys=2)
