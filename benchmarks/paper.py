"""The paper's five tasks: the tables of docs/results.md, and their figures.

python -m benchmarks.paper [TABLE ...]
"""

import dataclasses
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

import idvrl_fem as iv
from benchmarks.common import FIGURES, RUNS, built_in
from benchmarks.tables import record
from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.runtime.text import number

LINEAR, NONLINEAR = ("heat1d", "heat1d_boundary", "heat2d"), ("burgers1d", "nagumo1d")
Rows = Iterator[list[str]]


def train(problem: iv.Problem, label: str, **options: Any) -> iv.Run:
    return iv.train(
        problem, RUNS / label, **({"overwrite": True, "verbose": False, "plots": False} | options)
    )


def objective(summary: dict[str, Any]) -> str:
    return f"{number(summary['objective'])} ± {summary['objective_stderr']:.2g}"


def excess(summary: dict[str, Any]) -> str:
    return f"{summary['objective'] / best_known(summary) - 1:+.2%}"


def three_seeds(name: str, backend: str) -> list[dict[str, Any]]:
    runs = [
        train(
            built_in(name),
            f"{name}-{backend}-{seed}",
            backend=backend,
            seed=seed,
            plots=(backend, seed) == ("fem", 0),
        )
        for seed in range(3)
    ]
    for picture in ("field.png", "profile.png"):
        if (runs[0].path / picture).exists():
            shutil.copy(runs[0].path / picture, FIGURES / f"{name}_{picture}")
    return [run.summary for run in runs]


def five_tasks(names: tuple[str, ...]) -> Rows:
    for name in names:
        for backend in ("fd", "fem"):
            summaries = three_seeds(name, backend)
            first = summaries[0]
            stderr = max(
                summary["objective_stderr"] / summary["objective"] for summary in summaries
            )
            if name in LINEAR:
                outcome = [number(first[key + "_objective"]) for key in ("schedule", "optimal")]
                outcome.append(", ".join(map(excess, summaries)))
            else:
                reached = ", ".join(
                    f"{part['achieved']:.2f} ({part['desired']:g})" for part in first["targets"]
                )
                outcome = [
                    reached,
                    ", ".join(number(summary["objective"]) for summary in summaries),
                ]
            yield [
                name,
                backend,
                number(first["uncontrolled_objective"]),
                *outcome,
                f"{stderr:.2%}",
            ]


def unstructured_square() -> iv.Mesh:
    """A Delaunay mesh of grid points that were shaken, inside the boundary."""
    grid = iv.box(size=[0.25, 0.25], points=36)
    inside = ((grid.points > 0) & (grid.points < 0.25)).all(axis=1, keepdims=True)
    points = grid.points + inside * np.random.default_rng(0).uniform(
        -0.0025, 0.0025, grid.points.shape
    )
    return dataclasses.replace(grid, points=points, cells=Delaunay(points).simplices, grid=None)


def transfer() -> Rows:
    for label, options in (
        ("unstructured P1", {"mesh": unstructured_square()}),
        ("64 × 64, P1", {"resolution": 64}),
        ("32 × 32, P2", {"degree": 2}),
    ):
        with tempfile.TemporaryDirectory() as scratch:
            moved = iv.evaluate(
                RUNS / "heat2d-fd-0", scratch, backend="fem", plots=False, verbose=False, **options
            ).summary
        native = train(built_in("heat2d"), "transfer", **options).summary
        difference = f"{moved['objective'] / native['objective'] - 1:+.1%}"
        yield [label, f"{native['dofs']:,}", objective(moved), objective(native), difference]


def refinement() -> Rows:
    """With 25 k + 1 points, the targets' edges fall on grid points or midway between them."""
    for points in (26, 51, 101, 201):
        cases = [{"backend": "fd"}, {"degree": 1}, {"degree": 2}][: 3 if points < 201 else 2]
        values = [
            iv.optimal_controller(built_in("heat2d"), resolution=points, **case).objective
            for case in cases
        ]
        yield [str(points), *(f"{value:.1f}" for value in values), *[""] * (3 - len(values))]


def variants() -> Rows:
    heat1d = built_in("heat1d")
    sensed = heat1d.replace(sensors=iv.Sensors(points=[0.2, 0.5, 0.8], noise=0.1))
    for label, problem, options in (
        ("`--update kl`", heat1d, {"update": "kl"}),
        ("`--update paper`", heat1d, {"update": "paper"}),
        (
            "`--inner-product pointwise`, 100 iterations",
            heat1d,
            {"inner_product": "pointwise", "iterations": 100},
        ),
        ("three noisy sensors, `--policy fnn`", sensed, {"policy": "fnn"}),
        ("three noisy sensors, `--policy rnn`", sensed, {"policy": "rnn"}),
    ):
        # A run that diverges would leave the variant before it in place.
        shutil.rmtree(Path(RUNS, "variant"), ignore_errors=True)
        try:
            summary = train(problem, "variant", backend="fd", **options).summary
            yield [label, objective(summary), excess(summary)]
        except iv.DivergenceError:
            summary = iv.Run(Path(RUNS, "variant")).summary
            yield [
                label,
                f"diverged at iteration {summary['iterations'] + 1}",
                f"{excess(summary)} (last good policy)",
            ]


BEFORE, AFTER = ["task", "backend", "no control"], ["standard error"]
TABLES = {
    "paper_linear": (
        [*BEFORE, "best schedule", "exact optimum", "excess, seeds 0 to 2", *AFTER],
        five_tasks(LINEAR),
        2,
    ),
    "paper_nonlinear": (
        [*BEFORE, "reached (wanted)", "objective, seeds 0 to 2", *AFTER],
        five_tasks(NONLINEAR),
        2,
    ),
    "transfer": (
        ["space", "nodes", "trained on the grid", "trained there", "difference"],
        transfer(),
        1,
    ),
    "refinement": (["points a side", "fd", "P1", "P2"], refinement(), 1),
    "variants": (["variant", "objective", "excess"], variants(), 1),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        record(name, *TABLES[name])
