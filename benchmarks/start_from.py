"""What an earlier run is worth after a coefficient has changed by a fifth: a table of results.md.

python -m benchmarks.start_from [TASK...]
"""

import sys
from typing import Any

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.nonlinear_tasks import TASKS
from benchmarks.tables import record
from idvrl_fem.runtime.text import number

# The equation's coefficient that grows by a fifth.
CHANGED = {
    "spread": "heating",
    "ignition": "heating",
    "swing_up": "force",
    "burgers": "diffusivity",
    "hot_spot": "heating",
    "snap": "force",
}


def changed(part: Any, key: str) -> Any:
    value = getattr(part, key)
    return part.replace(**{key: f"1.2 * ({value})"})


def row(name: str) -> list[Any]:
    problem, options = TASKS[name], {"overwrite": True, "plots": False, "verbose": False}
    first = iv.train(problem, RUNS / f"{name}-first", **options)
    other = problem.replace(equation=changed(problem.equation, CHANGED[name]))
    fresh = iv.train(other, RUNS / f"{name}-fresh", **options).summary
    unchanged = iv.evaluate(first, RUNS / f"{name}-unchanged", problem=other, **options).summary
    warm = iv.train(other, RUNS / f"{name}-warm", start_from=first, **options).summary
    # Its stages are judged on one batch, whose luck the last one tells.
    stages = warm["stages"]
    reached = np.array([it["objective"] for it in stages], float)
    reached *= warm["objective"] / reached[-1]
    steps = np.cumsum([it["simulated_steps"] for it in stages]) / fresh["simulated_steps"]
    near = steps[reached < 1.05 * fresh["objective"]]
    return [
        f"{name}, {CHANGED[name]}",
        number(fresh["objective"]),
        *(f"{it['objective'] / fresh['objective'] - 1:+.1%}" for it in (unchanged, warm)),
        f"{near[0]:.0%}" if len(near) else "never",
        f"{steps[-1]:.0%}",
    ]


if __name__ == "__main__":
    header = ["task, coefficient", "fresh run", "earlier policy", "`start_from`"]
    header += ["its steps until within 5%", "all its steps"]
    record("start_from", header, map(row, sys.argv[1:] or CHANGED))
