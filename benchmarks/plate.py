"""The tutorial's plate at the corners of its ranges, for ten times its training horizon.

Follow the tutorial up to its training, then: python -m benchmarks.plate RUN.
"""

import itertools
import sys

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.tables import record


def row(run: iv.Run, values: dict[str, float]) -> list[str]:
    out, duration = RUNS / "plate-corner", 10 * run.problem.duration
    options = {"overwrite": True, "plots": False, "verbose": False}
    again = iv.evaluate(run, out, parameters=values, duration=duration, **options)
    times, _, _, errors = np.loadtxt(out / "errors.csv", delimiter=",", skiprows=1).T[:4]
    worst = errors[times > duration / 20].max() / values["wanted"]
    figures = (f"{again.summary[key]:,.0f}" for key in ("objective", "pi_objective"))
    return [*(f"{it:g}" for it in values.values()), f"{worst:.1%}", *figures]


if __name__ == "__main__":
    run = iv.Run(sys.argv[1])
    ends = [[(name, it.min), (name, it.max)] for name, it in run.problem.ranges.items()]
    header = [*run.problem.ranges, "largest error, once warm", "objective", "with PI"]
    record("Corners", header, (row(run, dict(it)) for it in itertools.product(*ends)))
