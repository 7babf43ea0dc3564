"""Time and memory on large meshes, and the speed-up of two ranks."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.common import (
    RUNS,
    built_in,
    past_first_stage,
    print_machine,
    print_table,
    side_by_side,
    trainer_for,
)
from idvrl_fem import box
from idvrl_fem.learning.rollouts import idle, roll_out
from idvrl_fem.threads import one_thread_pool

Rows = Iterator[list[str]]


def growth() -> Rows:
    trainers = {
        points**2: past_first_stage(trainer_for(built_in("heat2d"), resolution=points))
        for points in (32, 101)
    }
    with one_thread_pool():
        seconds = side_by_side(
            {str(nodes): trainer.step for nodes, trainer in trainers.items()}, 9, 3
        )
    for nodes in trainers:
        yield [
            f"{nodes:,}",
            f"{1e3 * seconds[str(nodes)]:.0f}",
            f"{seconds[str(nodes)] / seconds['1024']:.1f}",
        ]


def large_case(dimension: int, points: int, steps: int, engine: str) -> list[str]:
    problem = built_in("heat2d")
    problem = problem.replace(duration=steps * problem.time_step)
    started = time.perf_counter()
    with one_thread_pool():
        trainer = trainer_for(problem, box(size=[0.25] * dimension, points=points), engine=engine)
        set_up = time.perf_counter() - started
        seconds = side_by_side({"step": trainer.step}, rounds=1)["step"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    solver = trainer.simulator.plant.solver.method
    mesh = f"{dimension}D, {points**dimension:,}"
    return [mesh, engine, str(steps), solver, f"{set_up:.0f}", f"{seconds:.1f}", f"{peak:.2f}"]


def large_meshes() -> Rows:
    """heat2d with 50 rollouts. Each case has a process, so that its peak memory is its own."""
    for case in (
        (2, 317, 50, "firedrake"),
        (2, 317, 100, "skfem"),
        (3, 37, 50, "firedrake"),
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(large_case, *case).result()


def solvers() -> Rows:
    problem = built_in("heat2d")
    for points, names in ((21, ("direct", "multigrid", "petsc")), (27, ("direct", "multigrid"))):
        mesh, jobs = box(size=[0.25] * 3, points=points), {}
        with one_thread_pool():
            for name in names:
                simulator = trainer_for(problem.replace(duration=0.04), mesh, solver=name).simulator
                jobs[name] = partial(roll_out, simulator, idle(simulator, 50), 0, range(50))
            seconds = side_by_side(jobs, rounds=3)
        times = [
            f"{500 * seconds[name]:.0f}" if name in names else ""
            for name in ("direct", "multigrid", "petsc")
        ]
        yield [f"{points**3:,}", *times]


def ranks() -> Rows:
    alone = None
    for count, threads in ((1, 1), (1, 2), (2, 1)):
        out = RUNS / "ranks"
        launch = [
            "-m",
            "torch.distributed.run",
            "--nproc-per-node",
            str(count),
            "--master-addr",
            "127.0.0.1",
        ]
        job = ["-m", "problems.heat2d", "--resolution=101", "--rollouts=128", "--iterations=40"]
        subprocess.run(
            [
                sys.executable,
                *launch,
                *job,
                "--engine=skfem",
                f"--out={out}",
                "--overwrite",
                "--no-plots",
            ],
            env=os.environ | {"OMP_NUM_THREADS": str(threads), "GLOO_SOCKET_IFNAME": "lo"},
            capture_output=True,
            check=True,
        )
        seconds = json.loads((out / "summary.json").read_text())["seconds_per_iteration"]
        alone = alone or seconds
        yield [str(count), str(threads), f"{1e3 * seconds:.0f}", f"{alone / seconds:.2f}"]


if __name__ == "__main__":
    print_machine()
    print_table("heat2d under refinement", ["nodes", "iteration (ms)", "ratio"], growth())
    header = [
        "nodes",
        "engine",
        "steps",
        "solver",
        "set-up and probing (s)",
        "iteration (s)",
        "peak memory (GB)",
    ]
    print_table("Large meshes", header, large_meshes())
    print_table(
        "ms for each step of 50 rollouts in 3D",
        ["nodes", "direct", "multigrid", "petsc"],
        solvers(),
    )
    header = ["ranks", "threads for each", "iteration (ms)", "speed-up"]
    print_table("heat2d on 10,201 nodes with 128 rollouts", header, ranks())
