"""Both sides start from the stated problem, with their libraries loaded.

Their policies are noted as they learn, and are judged afterwards, off the clock, on our simulator.
"""

import copy
import json
import math
import os
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import idvrl_fem as iv
from benchmarks import nonlinear_tasks, sensed_tasks
from benchmarks.common import RUNS
from benchmarks.gradients.model import Model
from benchmarks.gradients.rival import Rival
from benchmarks.tables import RECORDED, record
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.learning.paired.trainer import PairedTrainer
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.rollout.rollouts import Controller, roll_out
from idvrl_fem.simulation.simulator import FieldSimulator

TASKS = nonlinear_tasks.TASKS | sensed_tasks.TASKS
# Adam's rate. Of 0.005, 0.012, 0.03 and 0.08, these did best in one start.
USUAL_RATE = 0.03
RATES = {"swing_up": 0.012, "light_and_hold": 0.012, "light_and_hold_5000": 0.012}
CLOSE, BATCH, JUDGED_UNKNOWNS = 1.05, 256, 1_000_000
HEADER = ["task", "best known", "ours ends", "rival ends", "ours to 5% (s)", "rival to 5% (s)"]
HEADER += ["our whole run (s)", "rival's training (s)"]


class Stop(NamedTuple):
    """`estimate` is the learner's own, of this policy's objective."""

    seconds: float
    estimate: float
    controller: Callable[[FieldSimulator], Controller]


def ours(name: str, problem: iv.Problem) -> tuple[list[Stop], float]:
    stops, step, began = list[Stop](), PairedTrainer.step, [time.process_time()]

    def noted(trainer: PairedTrainer) -> float:
        objective, now = step(trainer), time.process_time()
        if not stops or trainer.standing[-1] < stops[-1].estimate:
            with trainer.at_its_best():
                stops.append(Stop(now - began[0], trainer.standing[-1], _of(trainer.policy)))
        began[0] += time.process_time() - now
        return objective

    with mock.patch.object(PairedTrainer, "step", noted):
        run = iv.train(problem, RUNS / name, overwrite=True, plots=False, verbose=False)
    seconds = time.process_time() - began[0]
    return [*stops, Stop(seconds, 0.0, _of(iv.load_policy(run).core))], seconds


def _of(policy: Any) -> Callable[[FieldSimulator], Controller]:
    return partial(make_pass, copy.deepcopy(policy), rollouts=BATCH, keep=False)


def theirs(name: str, problem: iv.Problem) -> tuple[list[Stop], float]:
    jax.clear_caches()
    stops, began = list[Stop](), time.process_time()
    rival = Rival(Model(build_plant(problem)), RATES.get(name, USUAL_RATE))
    for progress in rival.train():
        last = Stop(
            time.process_time() - began,
            progress.objective,
            partial(rival.controller, progress.weights),
        )
        if not stops or last.estimate < stops[-1].estimate:
            stops.append(last)
    return [*stops, last._replace(estimate=0.0)], last.seconds


def race(name: str) -> list[str]:
    problem = with_settings(TASKS[name], {"engine": "skfem"})
    sides = ours(name, problem), theirs(name, problem)
    simulator = FieldSimulator(build_plant(problem))
    batches = int(np.clip(JUDGED_UNKNOWNS / BATCH / simulator.unknowns, 1, 8))

    @cache
    def judged(stop: Stop) -> float:
        steer = stop.controller(simulator)
        seeds = range(2**40, 2**40 + (1 if simulator.is_deterministic else batches))
        found = np.mean([roll_out(simulator, steer, it, range(BATCH)).objectives for it in seeds])
        return float(np.nan_to_num(found, nan=math.inf))

    ends = [judged(stops[-1]) for stops, _ in sides]
    best = min(*ends, nonlinear_tasks.BEST_KNOWN.get(name, math.inf))

    def arrival(stops: list[Stop], whole: float) -> str:
        near = (it for it in stops if it.estimate < 1.5 * best)
        first = next((it for it in near if judged(it) <= CLOSE * best), None)
        return f"{first.seconds:.1f}" if first else f"{whole:.1f}, never"

    excess, wholes = (f"{it / best - 1:+.1%}" for it in ends), (f"{it:.0f}" for _, it in sides)
    return [name, f"{best:.4g}", *excess, *(arrival(*it) for it in sides), *wholes]


def run(names: list[str]) -> None:
    for name in ("swing_up", "between_wells"):  # These load our kernels.
        ours(
            f"{name}-{os.getpid()}",
            with_settings(TASKS[name], {"iterations": 2, "engine": "skfem"}),
        )
    record("gradients", HEADER, map(race, names or TASKS))
    rows = [it["cells"] for it in json.loads((RECORDED / "gradients.json").read_text())["rows"]]
    seconds = [[float(it.split(",")[0]) for it in row[4:]] for row in rows if row[0] in TASKS]
    means = [f"{statistics.geometric_mean(it):.1f}" for it in zip(*seconds, strict=True)]
    if len(seconds) == len(TASKS):
        record("gradients", HEADER, [["geometric mean", "", "", "", *means]])
