"""What the mean and the deviation of the fields add on a large mesh: a table of results.md.

python -m benchmarks.statistics_cost
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import idvrl_fem as iv
from benchmarks.common import RUNS, built_in, peak_bytes
from benchmarks.tables import record
from idvrl_fem.evaluation.sample import Camera
from idvrl_fem.reporting import paraview

seconds = {"gathering": 0.0, "series": 0.0}


def timed(key: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*given: Any) -> Any:
        started = time.thread_time()
        function(*given)
        seconds[key] += time.thread_time() - started

    return call


if __name__ == "__main__":
    started = time.process_time()
    with (
        mock.patch.object(Camera, "__call__", timed("gathering", Camera.__call__)),
        mock.patch.object(paraview, "write_series", timed("series", paraview.write_series)),
    ):
        run = iv.train(
            built_in("heat2d"),
            Path(RUNS, "statistics"),
            backend="fem",
            resolution=317,
            overwrite=True,
            plots=False,
        )
    whole, peak = time.process_time() - started, peak_bytes()
    # Two cases, each with a mean and a sum of squares in double precision, twice while they join.
    held = 2 * 2 * 2 * run.field().nbytes
    row = [f"{len(run.nodes):,}", f"{whole:.0f}", *(f"{it:.1f}" for it in seconds.values())]
    header = ["nodes", "whole run (CPU s)", "gathering them", "writing all ParaView files"]
    header += ["peak memory (MB)", "theirs, at most"]
    record("statistics", header, [[*row, f"{peak / 1e6:,.0f}", f"{held / 1e6:.0f}"]])
