"""Whether a fit's 95% intervals hold the truth: python -m benchmarks.fitting.

Each log is of a small plate with its own true values, and has uneven times, gaps and spikes.
"""

import time
from pathlib import Path

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.tables import record

LOGS = 40
RANGES = {"conductivity": (10, 100), "capacity": (1e6, 6e6), "cooling": (300, 3000)}


def plate(fluctuation: float | None) -> iv.Problem:
    noise = iv.Noise(fluctuation=fluctuation, correlation_length=0.02)
    return iv.Problem(
        mesh=iv.box(size=[0.1, 0.05], points=(13, 7)),
        equation=iv.Heat(conductivity="conductivity", capacity="capacity"),
        parameters={name: {"min": it[0], "max": it[1]} for name, it in RANGES.items()},
        duration=1200.0,
        time_step=6.0,
        start=iv.Start(value=20.0),
        boundaries=[iv.Robin(on="xmin", transfer="cooling", ambient=20.0)],
        actuators=[iv.Actuator(name="heater", center=(0.07, 0.025), width=0.012, total=True)],
        sensors=iv.Sensors(points=[(0.02, 0.02), (0.08, 0.03)], names=["T1", "T2"], noise=0.1),
        noise=noise if fluctuation else iv.Noise(rho=np.inf),
    )


def write_log(path: Path, problem: iv.Problem, truth: dict[str, float], seed: int) -> None:
    random = np.random.default_rng(seed)
    powers = random.uniform(0, 1500, 8).repeat(25)
    steer = lambda _, t: powers[round(t / problem.time_step)]  # noqa: E731
    found = iv.simulate(problem, steer, parameters=truth, seed=seed, verbose=False)
    readings = found.readings[0, :-1, 0]
    readings[random.random(readings.shape) < 0.05] = np.nan
    readings += 30 * (random.random(readings.shape) < 0.01)
    is_kept = (random.random(len(powers)) < 0.7) | (np.arange(len(powers)) % 25 == 0)
    rows = np.column_stack([found.times[:-1], powers, readings])[is_kept]
    np.savetxt(path, rows, "%.4f", ",", header="time,heater,T1,T2", comments="")


def row(title: str, problem: iv.Problem) -> list[object]:
    (folder := RUNS / "fitting").mkdir(parents=True, exist_ok=True)
    random, hits, seconds = np.random.default_rng(0), np.zeros(len(RANGES), int), []
    for seed in range(LOGS):
        truth = {name: random.uniform(1.5 * it[0], 0.8 * it[1]) for name, it in RANGES.items()}
        write_log(folder / "log.csv", problem, truth, seed)
        began, options = time.perf_counter(), {"overwrite": True, "plots": False, "verbose": False}
        found = iv.fit(problem, folder / "log.csv", folder / "fit", **options).summary["parameters"]
        seconds.append(time.perf_counter() - began)
        hits += [abs(it["value"] - truth[name]) < 1.96 * it["stderr"] for name, it in found.items()]
    return [title, *hits.tolist(), f"{max(seconds):.0f}"]


if __name__ == "__main__":
    cases = {"in the sensors": None, "in the plate too": 0.2}
    header = ["noise", *RANGES, "longest fit, in s"]
    record("fitting", header, (row(title, plate(it)) for title, it in cases.items()))
