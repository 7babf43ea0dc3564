"""One task on six discretizations: python -m benchmarks.elements."""

from typing import Any

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.tables import record

PLATE = iv.Problem(
    name="unstable_plate",
    mesh=iv.box(size=[1.0, 1.0], points=25),
    equation=iv.Heat(diffusivity=0.1, loss=-5.5),
    duration=1.0,
    time_step=0.025,
    boundaries=[iv.Dirichlet(on="boundary")],
    actuators=[iv.Actuator(center=(x, y), width=0.15) for x in (0.3, 0.7) for y in (0.3, 0.7)],
    targets=[iv.Target(lower=(0.25, 0.25), upper=(0.75, 0.75), value=0.0, weight=200.0)],
    noise=iv.Noise(rho=10.0, correlation_length=0.1),
    training=iv.Training(time_input=True),
)
# Each with the nodes that a cell has along an edge, less those that it shares.
KINDS: dict[str, tuple[int, dict[str, Any]]] = {
    "finite differences": (1, {"backend": "fd"}),
    "P1": (1, {"degree": 1}),
    "P2": (2, {"degree": 2}),
    "P3": (3, {"degree": 3}),
    "Q2": (2, {"degree": 2, "cells": "own"}),
    "DG1": (2, {"element": "dg"}),
}
SPACINGS = (12, 24, 48)


def row(run: iv.Run, kind: str) -> list[str]:
    per_cell, settings = KINDS[kind]
    optima, excesses = [], []
    for spacings in SPACINGS:
        chosen = {"backend": "fem", "resolution": spacings // per_cell + 1} | settings
        optima.append(iv.optimal_controller(PLATE, **chosen).objective)
        out = RUNS / "elements-evaluation"
        again = iv.evaluate(run, out, overwrite=True, plots=False, verbose=False, **chosen)
        excesses.append(again.summary["objective"] / optima[-1] - 1)
    return [kind, *(f"{it:.4f}" for it in optima), ", ".join(f"{it:+.1%}" for it in excesses)]


if __name__ == "__main__":
    run = iv.train(PLATE, RUNS / "elements", backend="fd", overwrite=True, verbose=False)
    header = ["", *(f"optimum, h = 1/{it}" for it in SPACINGS), "the policy's excess"]
    print(f"The best schedule costs {run.summary['schedule_objective']:.4g}")
    record("elements", header, (row(run, kind) for kind in KINDS))
