"""The nonlinear tasks of docs/results.md: three seeds, and what each part of the learner is worth.

python -m benchmarks.nonlinear [seeds] [parts] [others] [reactor] [TASK ...] [SEED ...]
"""

import sys
import time
from contextlib import nullcontext
from typing import Any
from unittest import mock

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.nonlinear_tasks import BEST_KNOWN, OTHER_TASKS, TASKS
from benchmarks.tables import record
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.refine.trust_region import Taken
from idvrl_fem.learning.paired.trainer import PairedTrainer
from idvrl_fem.runtime.text import number


def refused(runner: Any, step: Any, trust: float, validation: Any, *rest: Any) -> Taken:
    """The model still gives polishing its curvature, but none of its steps is taken."""
    return Taken(0.0, constants.SHORTEST, 0.0, validation)


WITHOUT = {
    "search": (mock.patch.object(constants, "SEARCH_WORK", 0), {}),
    "refining": (mock.patch("idvrl_fem.learning.paired.refine.stage.take", refused), {}),
    "polishing": (mock.patch.object(PairedTrainer, "finished", PairedTrainer.is_polishing), {}),
    "network": (nullcontext(), {"policy": "linear"}),
}
REACTOR_CASES = [*((50, seed) for seed in range(5)), (32, 0)]  # Rollouts and seed.


def summary_of(name: str, problem: iv.Problem, **settings: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"overwrite": True, "verbose": False, "plots": False}
    out, started = RUNS / "-".join([name, *map(str, settings.values())]), time.perf_counter()
    try:
        summary = iv.train(problem, out, engine="skfem", **options, **settings).summary
    except iv.DivergenceError:
        summary = iv.Run(out).summary
    return summary | {"seconds": time.perf_counter() - started}


def shown(summary: dict[str, Any], best: float | None = None) -> str:
    if summary["blown_up_rollouts"]:
        return "blows up"
    ratio = best and summary["objective"] / best
    if not ratio:
        return number(summary["objective"])
    return f"{ratio - 1:+.1%}" if ratio < 3 else f"{number(ratio)} times"


def by_seed(name: str, problem: iv.Problem, best: float | None, seeds: int = 3) -> Any:
    runs = [summary_of(name, problem, seed=seed) for seed in range(seeds)]
    return [
        ", ".join(shown(it, best) for it in runs),
        f"{max(it['objective_stderr'] / it['objective'] for it in runs):.1%}",
        number(runs[0]["schedule_objective"]),
        f"{max(it['seconds'] for it in runs):.0f}",
    ]


def with_its_starts(summary: dict[str, Any]) -> list[Any]:
    return [
        *(summary["rollouts"], summary["seed"], shown(summary)),
        f"{summary['objective_stderr'] / summary['objective']:.1%}",
        "; ".join(map(number, summary["starts"])),
        f"{sum(it['seconds'] for it in summary['stages']):.0f}",
    ]


def by_part(name: str) -> list[str]:
    cells = [name]
    for part, (patch, settings) in WITHOUT.items():
        # The baselines would meet the same patch, and are not needed here.
        with patch, mock.patch("idvrl_fem.evaluation.comparison.Baselines.are_worthwhile", False):
            summary = summary_of(f"{name}-no-{part}", TASKS[name], **settings)
        cells.append(shown(summary, BEST_KNOWN[name]))
    return cells


if __name__ == "__main__":
    tables = {"seeds", "parts", "others", "reactor"}
    asked, names = tables & set(sys.argv) or tables, set(sys.argv[1:]) - tables
    own, others = ([it for it in each if it in names or not names] for each in (TASKS, OTHER_TASKS))
    rest = ["standard error", "schedule", "whole run (s)"]
    if "seeds" in asked:
        rows = ([it, number(BEST_KNOWN[it]), *by_seed(it, TASKS[it], BEST_KNOWN[it])] for it in own)
        record("nonlinear", ["task", "best known", "excess, seeds 0 to 2", *rest], rows)
    if "parts" in asked:
        record("nonlinear_parts", ["task", *(f"no {it}" for it in WITHOUT)], map(by_part, own))
    if "others" in asked:
        rows = ([it, *by_seed(it, OTHER_TASKS[it], None, 2)] for it in others)
        record("nonlinear_others", ["task", "objective, seeds 0 and 1", *rest], rows)
    if "reactor" in asked:
        reactor, header = iv.load_problem("reactor"), ["rollouts", "seed", "objective"]
        header += ["standard error", "its starts", "training (s)"]
        cases = [it for it in REACTOR_CASES if str(it[1]) in names or not names]
        runs = (summary_of("reactor", reactor, seed=seed, rollouts=count) for count, seed in cases)
        record("reactor", header, map(with_its_starts, runs), keys=2)
