"""Every other problem with its default settings: the tables of docs/gallery.md, and its figures."""

import shutil
import time
from collections.abc import Iterator
from typing import Any

import idvrl_fem as iv
from benchmarks.common import FIGURES, RUNS, built_in
from benchmarks.tables import record
from idvrl_fem.runtime.text import number

EQUATIONS = (
    "allen_cahn2d",
    "kuramoto_sivashinsky1d",
    "kdv1d",
    "schrodinger1d",
    "beam1d",
    "navier_stokes2d",
)
EXAMPLES = ("heated_bracket", "two_materials", "dome")
MESHES = (
    "l_shape",
    "plate_with_holes",
    "disc",
    "two_materials",
    "cylinder_channel",
    "bracket",
    "dome",
)
HEADER = ["no control", "objective", "ratio", "best schedule", "exact optimum", "whole run (s)"]


def row(label: str, problem: iv.Problem, picture: str | None, **options: Any) -> list[str]:
    started = time.perf_counter()
    run = iv.train(
        problem, RUNS / f"{problem.name}-{label}", overwrite=True, verbose=False, **options
    )
    seconds, summary = time.perf_counter() - started, run.summary
    if picture:
        shutil.copy(run.path / "field.png", FIGURES / f"{picture}_field.png")
    free, reached, *known = (
        summary[key + "objective"] for key in ("uncontrolled_", "", "schedule_", "optimal_")
    )
    return [
        label,
        number(free),
        number(reached),
        f"{reached / free:.3f}",
        *(number(value) if value else "" for value in known),
        f"{seconds:.0f}",
    ]


def on_meshes() -> Iterator[list[str]]:
    for name in MESHES:
        picture = name if name == "l_shape" else None
        yield row(name, built_in("heat2d"), picture, mesh=name)


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    record("gallery_meshes", ["mesh", *HEADER], on_meshes())
    record(
        "gallery_files",
        ["example", *HEADER],
        (row(name, iv.load_problem(name), name) for name in EXAMPLES),
    )
    record(
        "gallery_equations",
        ["problem", *HEADER],
        (row(name, built_in(name), name) for name in EQUATIONS),
    )
