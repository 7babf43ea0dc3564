"""The cylinder with jets: its flow against Schäfer and Turek's 2D-2, and what control gains.

python -m benchmarks.cylinder [flow] [151] [12]
"""

import shutil
import sys
import time

import numpy as np

import idvrl_fem as iv
from benchmarks.common import FIGURES, RUNS
from benchmarks.tables import record
from idvrl_fem.evaluation.performance import Performance
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.rollout.rollouts import idle, roll_out
from idvrl_fem.simulation.simulator import FieldSimulator
from problems.cylinder_jets import problem

DOZEN = [(x, y) for x in (0.26, 0.33, 0.42) for y in (0.12, 0.17, 0.23, 0.28)]


def flow() -> list[str]:
    simulator = FieldSimulator(build_plant(problem))
    watcher = Performance(simulator)
    roll_out(simulator.watched_by(watcher), idle(simulator, 1), 0, range(1))
    drag, lift = watcher.taken()["values"][problem.steps // 2 :, :, 0, 0].T
    rises = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    period = problem.time_step * np.diff(rises - lift[rises] / np.diff(lift)[rises]).mean()
    return [f"{it:.3f}" for it in (drag.max(), lift.max(), 0.1 / period)]


def controlled(sensors: str) -> list[str]:
    few = problem.replace(
        sensors=problem.sensors.replace(points=DOZEN),
        training=problem.training.replace(iterations=12, policy="rnn"),
    )
    started = time.perf_counter()
    run = iv.train(
        few if sensors == "12" else problem, RUNS / f"cylinder-{sensors}", overwrite=True
    )
    minutes, (drag, _) = (time.perf_counter() - started) / 60, run.summary["targets"]
    if sensors == "151":
        for name in ("field", "errors"):
            shutil.copy(run.path / f"{name}.png", FIGURES / f"cylinder_jets_{name}.png")
    cut = 1 - drag["achieved"] / drag["uncontrolled"]
    found = f"{drag['uncontrolled']:.3f}", f"{drag['achieved']:.3f}", f"{cut:.1%}"
    return [
        sensors,
        *found,
        str(run.summary["iterations"]),
        f"{minutes:.0f}",
    ]


if __name__ == "__main__":
    asked = sys.argv[1:] or ["flow", "151", "12"]
    if "flow" in asked:
        record(
            "cylinder_flow", ["largest drag", "largest lift", "Strouhal number"], [flow()], keys=0
        )
    rows = [controlled(it) for it in asked if it != "flow"]
    header = ["sensors", "no control", "mean drag", "cut", "iterations", "minutes"]
    record("cylinder", header, rows)
