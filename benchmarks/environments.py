"""Gymnasium's environments, with default settings: python -m benchmarks.environments [NAME ...]."""

import sys
import time
from functools import partial

import gymnasium

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.tables import record

NAMES = "Pendulum-v1", "MountainCarContinuous-v0"


def row(name: str) -> list[object]:
    simulator, began = iv.from_gymnasium(partial(gymnasium.make, name)), time.perf_counter()
    options = {"overwrite": True, "verbose": False, "plots": False}
    runs = [
        iv.train_black_box(simulator, RUNS / name, seed=it, **options).summary for it in range(3)
    ]
    returns = ", ".join(f"{-it['objective']:.0f} ± {it['objective_stderr']:.0f}" for it in runs)
    idle = f"{0 - runs[0]['uncontrolled_objective']:.0f}"
    return [name, idle, returns, f"{(time.perf_counter() - began) / len(runs):.0f}"]


if __name__ == "__main__":
    header = ["environment", "no control", "learned, for seeds 0 to 2", "seconds for each"]
    record("environments", header, map(row, sys.argv[1:] or NAMES))
