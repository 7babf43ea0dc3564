"""Our iteration beside plain Firedrake, plain PyTorch and py-pde, and where its time goes."""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pde

from benchmarks.common import (
    built_in,
    polishing,
    side_by_side,
    trainer_for,
)
from benchmarks.plain_firedrake import plain_rollouts
from benchmarks.plain_torch import plain_iteration
from benchmarks.tables import record
from idvrl_fem import Sensors
from idvrl_fem.policy import passes
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.rollouts import constant, roll_out
from idvrl_fem.runtime.threads import one_thread_pool

LINE_TASKS = ("heat1d", "burgers1d", "nagumo1d", "heat1d_boundary")
Rows = Iterator[list[str]]


def against_plain_code() -> Rows:
    for name in ("heat2d", *LINE_TASKS):
        if name == "heat2d":
            trainer = trainer_for(built_in(name), backend="fem", engine="firedrake")
            title, plain = "Firedrake's rollouts alone", plain_rollouts(built_in(name))
        else:
            trainer = trainer_for(built_in(name), backend="fd")
            title, plain = (
                "PyTorch trainer",
                plain_iteration(built_in(name), trainer.simulator.plant),
            )

        polishing(trainer)

        def ours(step: Callable[[], float] = trainer.step) -> None:
            with one_thread_pool():
                for _ in range(10):
                    step()

        repeats = 1 if name == "heat2d" else 4
        jobs = {
            "ours": ours,
            "plain": lambda job=plain, count=repeats: [job() for _ in range(count)],
        }
        seconds = side_by_side(jobs, rounds=5 if name == "heat2d" else 15)
        mine, theirs = seconds["ours"] / 10, 2 * seconds["plain"] / repeats  # Ours runs pairs.
        yield [name, f"{1e3 * mine:.1f}", title, f"{1e3 * theirs:.0f}", f"{theirs / mine:.1f}"]


def against_py_pde() -> Rows:
    """py-pde's stochastic step is explicit, so it gets a stable step and is timed by the step."""
    for name in ("heat1d", "heat2d"):
        problem = built_in(name)
        simulator, rollouts = (
            trainer_for(problem, backend="fd").simulator,
            problem.training.rollouts,
        )
        idle = constant(np.zeros((rollouts, len(simulator.gram))))
        grid = pde.CartesianGrid([(0, side) for side in problem.mesh.extent], problem.mesh.grid)
        field, steps = pde.ScalarField(grid), 20_000
        equation = pde.DiffusionPDE(bc={"value": 0}, noise=1 / problem.noise.rho)
        dt = 0.2 * float(grid.discretization.min()) ** 2
        stepper = pde.EulerSolver(equation, backend="numba").make_stepper(field, dt)
        seconds = side_by_side(
            {
                "ours": lambda s=simulator, c=idle, r=rollouts: roll_out(s, c, 0, range(r)),
                "py-pde": lambda step=stepper, f=field, end=steps * dt: step(f, 0.0, end),
            },
            rounds=9,
        )
        mine, theirs = seconds["ours"] / (rollouts * problem.steps), seconds["py-pde"] / steps
        yield [name, f"{1e6 * mine:.2f}", f"{1e6 * theirs:.2f}", f"{theirs / mine:.1f}"]


def policies() -> Rows:
    sensed = built_in("heat1d").replace(sensors=Sensors(points=[0.2, 0.5, 0.8], noise=0.1))
    cases = {
        "heat1d, `fnn`": partial(trainer_for, built_in("heat1d")),
        "heat2d, `cnn`": partial(trainer_for, built_in("heat2d")),
        "heat1d with three sensors, `rnn`": partial(trainer_for, sensed, policy="rnn"),
    }
    for label, make in cases.items():
        jobs = {"compiled": polishing(make()).step}
        with mock.patch.object(passes, "CompiledPass", TorchPass):
            jobs["torch"] = polishing(make()).step
        with one_thread_pool():
            alone = side_by_side(jobs, rounds=3, repeats=10)
            with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as baseline:
                try:
                    beside = side_by_side(jobs, rounds=3, repeats=10)
                finally:
                    baseline.kill()
        yield [
            label,
            *(f"{1e3 * alone[it]:.0f}" for it in jobs),
            *(f"{beside[it] / alone[it]:.1f}" for it in jobs),
        ]


def breakdown() -> Rows:
    for name in ("heat2d", *LINE_TASKS):
        trainer = polishing(trainer_for(built_in(name), backend="fem"))
        spent: Counter[str] = Counter()

        def timed(part: str, function: Any, spent: Any = spent) -> Any:
            def wrapper(*arguments: Any) -> Any:
                started = time.perf_counter()
                result = function(*arguments)
                spent[part] += time.perf_counter() - started
                return result

            return wrapper

        simulator = trainer.simulator
        simulator.step = timed("simulator", simulator.step)
        kind = type(trainer.driver)
        with (
            one_thread_pool(),
            mock.patch.object(kind, "__call__", timed("policy", kind.__call__)),
            mock.patch.object(kind, "backward", timed("backward", kind.backward)),
        ):
            trainer.step()
            spent.clear()
            for _ in range(40):
                timed("all", trainer.step)()
        parts = "simulator", "policy", "backward"
        shares = [spent[part] / spent["all"] for part in parts]
        yield [name, *(f"{it:.0%}" for it in (*shares, 1 - sum(shares)))]


if __name__ == "__main__":
    header = ["task", "ours (ms)", "plain code", "its time (ms)", "ratio"]
    record("plain_code", header, against_plain_code())
    record("py_pde", ["grid", "ours", "py-pde", "ratio"], against_py_pde())
    header = ["policy", "compiled (ms)", "torch (ms)", "compiled, when busy", "torch, when busy"]
    record("policies", header, policies())
    header = ["task", "simulator", "policy", "backpropagation", "the rest, always on the CPU"]
    record("shares", header, breakdown())
