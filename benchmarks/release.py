"""Whole runs beside those of an earlier release: python -m benchmarks.release [CASE ...].

It needs a git clone. Each run is a process of its own, so its start counts too.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import RUNS
from benchmarks.feedback_tasks import TASKS
from benchmarks.tables import record

RELEASE = "e259034"
_OPTIONS = "--engine=skfem", "--overwrite"
_TRAIN = (
    "import idvrl_fem as iv; from benchmarks.feedback_tasks import TASKS; "
    "iv.run_from_command_line(TASKS[{!r}])"
)
CASES = {"heat2d, as in the README": ["-m", "problems.heat2d", "--backend=fem"]}
CASES["unstable2d"] = ["-m", "problems.unstable2d", "--no-plots"]
CASES |= {name: ["-c", _TRAIN.format(name), "--no-plots"] for name in TASKS}
CASES["100,489 nodes"] = ["-c", _TRAIN.format("noisy_plate"), "--resolution=317"]


def whole_run(tree: Path, arguments: list[str]) -> tuple[float, float]:
    """The objective and the seconds."""
    out, started = Path(RUNS, f"release-{tree.name}").resolve(), time.perf_counter()
    command = [sys.executable, *arguments, *_OPTIONS, f"--out={out}"]
    subprocess.run(command, cwd=tree, capture_output=True, check=True)
    seconds = time.perf_counter() - started
    return json.loads((out / "summary.json").read_text())["objective"], seconds


def row(name: str, release: Path) -> list[str]:
    (theirs, then), (ours, now) = (whole_run(it, CASES[name]) for it in (release, Path.cwd()))
    return [name, f"{then:.0f}", f"{now:.0f}", f"{now / then:.2f}", f"{ours / theirs - 1:+.2%}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        release = Path(scratch)
        archive = subprocess.run(["git", "archive", RELEASE], capture_output=True, check=True)
        subprocess.run(["tar", "x", "-C", release], input=archive.stdout, check=True)
        for tree in (release, Path.cwd()):  # These compile the kernels.
            for name in ("heat2d", "burgers1d"):
                whole_run(tree, ["-m", f"problems.{name}", "--iterations=12", "--no-plots"])
        header = ["task", "0.2.0 (s)", "now (s)", "ratio", "change of the objective"]
        record("release", header, (row(it, release) for it in sys.argv[1:] or CASES))
