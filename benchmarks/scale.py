"""How time grows with the mesh, the solvers in 3D, and the speed-up of two ranks."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from benchmarks.common import (
    RUNS,
    built_in,
    polishing,
    side_by_side,
    trainer_for,
)
from benchmarks.tables import record
from idvrl_fem import box
from idvrl_fem.rollout.rollouts import idle, roll_out
from idvrl_fem.runtime.threads import one_thread_pool

Rows = Iterator[list[str]]


def growth() -> Rows:
    trainers = {
        points**2: polishing(trainer_for(built_in("heat2d"), resolution=points))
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
    record("growth", ["nodes", "iteration (ms)", "ratio"], growth())
    record(
        "solvers",
        ["nodes", "direct", "multigrid", "petsc"],
        solvers(),
    )
    header = ["ranks", "threads for each", "iteration (ms)", "speed-up"]
    record("ranks", header, ranks(), keys=2)
