"""Whole runs of the built-in problems, beside the first release's.

python -m benchmarks.release [PROBLEM ...], in a git clone.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.common import RUNS
from benchmarks.tables import record

RELEASE, FLOW = "36988d7", "navier_stokes2d"
ITERATIONS = (4, 12, 40, 120, 400)


def whole_run(
    tree: Path, name: str, iterations: int | None = None, update: str = "tempered"
) -> dict[str, Any]:
    """A process of its own, so that its start counts too."""
    out = (RUNS / "release").resolve()
    command = [sys.executable, "-m", f"problems.{name}", "--no-plots", "--overwrite", "--out", out]
    command.append(f"--update={update}")
    if iterations:
        command.append(f"--iterations={iterations}")
    started = time.perf_counter()
    subprocess.run(command, cwd=tree, capture_output=True, check=True)
    seconds = time.perf_counter() - started
    return json.loads((out / "summary.json").read_text()) | {"seconds": seconds}


def cells(run: dict[str, Any]) -> list[str]:
    return [f"{run['objective']:.4g}", str(run["iterations"]), f"{run['seconds']:.0f}"]


def to_its_result(release: Path, name: str) -> list[str]:
    """Our shortest run that is as good, within the release's standard error."""
    theirs = whole_run(release, name)
    for iterations in ITERATIONS:
        ours = whole_run(Path.cwd(), name, iterations)
        if ours["objective"] <= theirs["objective"] + theirs["objective_stderr"]:
            break
    return [name, *cells(theirs), *cells(ours), f"{theirs['seconds'] / ours['seconds']:.1f}"]


def flow(tree: Path, update: str) -> list[str]:
    run = whole_run(tree, FLOW, 25, update)
    return [
        "ours" if tree == Path.cwd() else "release",
        update,
        f"{run['seconds_per_iteration']:.1f}",
        *cells(run),
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        release = Path(scratch)
        archive = subprocess.run(["git", "archive", RELEASE], capture_output=True, check=True)
        subprocess.run(["tar", "x", "-C", release], input=archive.stdout, check=True)
        names = sys.argv[1:] or sorted(it.stem for it in release.glob("problems/[a-z]*.py"))
        trees, header = (release, Path.cwd()), ["objective", "iterations", "seconds"]
        for tree in trees:
            whole_run(tree, "burgers1d", 2)  # Compiles the kernels.
        record(
            "release",
            ["problem", *header, *header, "ratio"],
            (to_its_result(release, name) for name in names),
        )
        if FLOW in names:
            # With `kl`, an iteration is the same work in both. Our default does far more in one.
            rows = (flow(tree, update) for update in ("kl", "tempered") for tree in trees)
            record("release_flow", ["code", "update", "iteration (s)", *header], rows, keys=2)
