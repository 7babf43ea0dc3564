"""What ten times the actuators, sensors or steps cost: python -m benchmarks.tenfold [CASE ...].

The task is a noisy rod that is to follow a moving wave, which its bounded heaters cannot quite do.
"""

import sys
import time

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.tables import record

USUAL = {"actuators": 30, "sensors": 40, "steps": 50}


def rod(actuators: int, sensors: int, steps: int) -> iv.Problem:
    places, width = (np.arange(actuators) + 0.5) / actuators, 0.6 / actuators
    return iv.Problem(
        mesh=iv.box(size=[1.0], points=601),
        equation=iv.Heat(diffusivity=0.01),
        duration=1.0,
        time_step=1 / steps,
        actuators=[iv.Actuator(center=it, width=width, min=-2.0, max=2.0) for it in places],
        targets=[iv.Target(value="sin(2 * pi * (2 * x - t))", weight=50.0)],
        sensors=iv.Sensors(points=np.linspace(0, 1, sensors).tolist()),
        noise=iv.Noise(rho=1000.0),
    )


def timed(sizes: dict[str, int]) -> list[float]:
    began, options = time.process_time(), {"overwrite": True, "plots": False, "verbose": False}
    summary = iv.train(rod(**sizes), RUNS / "tenfold", engine="skfem", **options).summary
    refining = sum(it["seconds"] for it in summary["stages"] if it["name"] == "refine")
    return [summary["objective"], refining, time.process_time() - began]


def row(case: str, usual: list[float]) -> list[str]:
    sizes = {name: it * (1 + 9 * (name == case)) for name, it in USUAL.items()}
    objective, refining, whole = timed(sizes) if case in USUAL else usual
    figures = f"{objective:.4g}", f"{refining:.1f}", f"{whole:.0f}", f"{whole / usual[2]:.1f}"
    return [*map(str, sizes.values()), *figures]


if __name__ == "__main__":
    timed({"actuators": 2, "sensors": 2, "steps": 10})  # Loads the kernels.
    usual, header = timed(USUAL), [*USUAL, "objective", "refining (s)", "whole run (s)", "ratio"]
    record("tenfold", header, (row(it, usual) for it in ["", *(sys.argv[1:] or USUAL)]), keys=3)
