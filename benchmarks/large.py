"""Whole runs on large meshes: python -m benchmarks.large [CASE ...]. Each has its own process."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS, built_in, in_own_process, peak_bytes
from benchmarks.feedback_tasks import TASKS
from benchmarks.tables import record
from meshes import make

PLATE = TASKS["noisy_plate"]
CASES = {
    "noisy_plate": "a grid",
    "unstructured": "an unstructured square",
    "cube": "a cube",
    "heat2d": "heat2d",
}


def unstructured_square() -> iv.Mesh:
    def square() -> float:
        make.occ.addRectangle(0, 0, 0, 1, 1)
        make.occ.synchronize()
        return 0.0034

    with tempfile.TemporaryDirectory() as scratch:
        make.write(square, Path(scratch, "square.msh"))
        return iv.read_mesh(Path(scratch, "square.msh"))


def cube(points: int) -> iv.Problem:
    places = np.array(np.meshgrid(*[[0.25, 0.75]] * 3)).reshape(3, -1).T
    return PLATE.replace(
        mesh=iv.box(size=[1.0] * 3, points=points),
        actuators=[iv.Actuator(center=at, width=0.2) for at in places],
        noise=iv.Noise(correlation_length=0.25),
    )


def optimum_by_cosines(problem: iv.Problem, modes: int) -> float:
    """Of a noisy unit square or cube, with no mesh. Higher modes are left uncontrolled."""
    step, count = problem.time_step, problem.mesh.dimension
    waves = np.indices([10 * modes] * count).reshape(count, -1).T
    squares = np.pi**2 * np.square(waves).sum(axis=1)
    decay = 1 / (1 + step * problem.equation.diffusivity * squares)
    gain = decay / (1 + problem.noise.correlation_length**2 * squares)
    noise, weight, is_low = (
        step * gain**2 / problem.noise.rho,
        step * problem.targets[0].weight,
        waves.max(axis=1) < modes,
    )
    total = weight * sum(
        (problem.steps - k) * noise[~is_low] @ decay[~is_low] ** (2 * k)
        for k in range(problem.steps)
    )

    x = (np.arange(2000) + 0.5) / 2000
    cosines = (
        np.cos(np.pi * np.arange(modes)[:, None] * x)
        * np.where(np.arange(modes), 2**0.5, 1)[:, None]
    )
    bells = np.array(
        [
            np.exp(-np.square((x - np.array(it.center)[:, None]) / it.width) / 2)
            for it in problem.actuators
        ]
    )
    gram = np.einsum("acx,bcx->abc", bells, bells).prod(axis=2) / len(x) ** count
    parts = bells @ cosines.T / len(x)
    inputs = (
        step
        * gain[is_low, None]
        * np.prod([parts[:, c, waves[is_low, c]] for c in range(count)], axis=0).T
    )
    value, decay = np.zeros((is_low.sum(),) * 2), decay[is_low]
    for _ in range(problem.steps):
        value += weight * np.eye(len(value))
        total, pulls = total + value.diagonal() @ noise[is_low], value @ inputs
        value -= pulls @ np.linalg.solve(step * gram / 2 + inputs.T @ pulls, pulls.T)
        value *= np.outer(decay, decay)
    return float(total)


def posed(case: str) -> tuple[iv.Problem, dict[str, int], float]:
    """heat2d's reference is its exact optimum on P2, which no longer changes with the mesh."""
    if case == "heat2d":
        reference = iv.optimal_controller(built_in(case), resolution=51, degree=2).objective
        return built_in(case), {"resolution": 1000}, reference
    if case == "cube":
        return cube(47), {}, optimum_by_cosines(cube(2), 10)
    mesh = unstructured_square() if case == "unstructured" else iv.box(size=[1, 1], points=317)
    return PLATE.replace(mesh=mesh), {}, optimum_by_cosines(PLATE, 30)


def row(case: str) -> list[str]:
    problem, options, reference = posed(case)
    started = time.perf_counter()
    summary = iv.train(problem, RUNS / f"large-{case}", overwrite=True, **options).summary
    seconds = time.perf_counter() - started
    excess, error = summary["objective"] / reference - 1, summary["objective_stderr"] / reference
    return [
        CASES[case],
        f"{summary['dofs']:,}",
        f"{summary['coarse']['dofs']:,} ({summary['coarse']['error']:+.1%})",
        f"{reference:.5g}",
        f"{excess:+.1%} ± {error:.1%}",
        f"{seconds:.0f}",
        f"{peak_bytes() / 1e9:.1f}",
    ]


if __name__ == "__main__":
    rows = [in_own_process(row, case) for case in sys.argv[1:] or CASES]
    header = [
        "mesh",
        "nodes",
        "coarser mesh (its error)",
        "optimum",
        "excess",
        "whole run (s)",
        "peak memory (GB)",
    ]
    record("large", header, rows)
