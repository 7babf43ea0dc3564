"""The tasks in which feedback matters, for three seeds: the first table of docs/results.md.

python -m benchmarks.feedback [TASK ...]
"""

import shutil
import sys
import time
from typing import Any

import idvrl_fem as iv
from benchmarks.common import FIGURES, RUNS, built_in
from benchmarks.feedback_tasks import RUNAWAY_REFERENCE, TASKS
from benchmarks.tables import record
from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.runtime.text import number

ALL = {"unstable2d": built_in("unstable2d")} | TASKS


def timed_run(name: str, seed: int) -> dict[str, Any]:
    is_shown, started = (name, seed) == ("unstable2d", 0), time.perf_counter()
    options: dict[str, Any] = {"overwrite": True, "verbose": False, "plots": is_shown}
    run = iv.train(ALL[name], RUNS / f"{name}-{seed}", seed=seed, **options)
    if is_shown:
        shutil.copy(run.path / "field.png", FIGURES / "unstable2d_field.png")
    return run.summary | {"seconds": time.perf_counter() - started}


def row(name: str) -> list[str]:
    runs = [timed_run(name, seed) for seed in range(3)]
    best, schedule = best_known(runs[0]) or RUNAWAY_REFERENCE, runs[0]["schedule_objective"]
    return [
        name,
        number(schedule),
        number(best),
        ", ".join(f"{run['objective'] / best - 1:+.2%}" for run in runs),
        f"{max(run['objective_stderr'] for run in runs) / best:.2%}",
        str(max(run["iterations"] for run in runs)),
        f"{max(run['seconds'] for run in runs):.0f}",
    ]


if __name__ == "__main__":
    header = ["task", "best schedule", "optimum", "excess, seeds 0 to 2", "standard error"]
    header += ["iterations", "whole run (s)"]
    record("feedback", header, map(row, sys.argv[1:] or ALL))
