"""What a long task costs: python -m benchmarks.many_steps. Each length has its own process."""

import math
import time

import idvrl_fem as iv
from benchmarks.common import RUNS, in_own_process, peak_bytes
from benchmarks.tables import record

STEP = 0.05


def rod(steps: int) -> iv.Problem:
    """Its slowest mode has a time constant of 1, which is 20 steps."""
    return iv.Problem(
        mesh=iv.box(size=[1.0], points=17),
        equation=iv.Heat(diffusivity=1 / math.pi**2),
        boundaries=[iv.Dirichlet(on="boundary", value=0.0)],
        duration=steps * STEP,
        time_step=STEP,
        actuators=[iv.Actuator(center=it, width=0.1) for it in (0.3, 0.7)],
        targets=[iv.Target(value=0.0, weight=50.0)],
        noise=iv.Noise(rho=10.0),
    )


def row(steps: int) -> list[str]:
    began, options = time.perf_counter(), {"overwrite": True, "plots": False, "verbose": False}
    summary = iv.train(rod(steps), RUNS / "many_steps", engine="skfem", **options).summary
    excess = summary["objective"] / summary["optimal_objective"] - 1
    seconds = time.perf_counter() - began
    return [f"{steps:,}", f"{excess:+.2%}", f"{seconds:.0f}", f"{peak_bytes() / 1e6:,.0f}"]


if __name__ == "__main__":
    header = ["steps", "above the exact optimum", "whole run (s)", "peak memory (MB)"]
    record("many_steps", header, (in_own_process(row, it) for it in (400, 4000, 100_000)))
