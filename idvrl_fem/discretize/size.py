"""Refuse a job that is too large, before its memory is allocated."""

import math

from idvrl_fem.compute.lanes import padded
from idvrl_fem.discretize.build import degree_of
from idvrl_fem.discretize.observation import reading_count
from idvrl_fem.model.problem import Problem
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import (
    BYTES_PER_CELL,
    MAX_ROLLOUTS,
    check_memory,
    gigabytes,
    learner_bytes,
)


def nodes_of(problem: Problem) -> int:
    """Of one field, roughly."""
    return int(len(problem.mesh.points) * degree_of(problem) ** problem.mesh.dimension)


def check_size(problem: Problem, rollouts: int, ranks: int = 1, learns: bool = True) -> None:
    """Refuse a job that cannot fit, from counts alone."""
    mesh, settings, fields = problem.mesh, problem.discretization, len(problem.equation.fields)
    nodes, cells = nodes_of(problem), len(mesh.cells) * degree_of(problem) ** mesh.dimension
    # Numbers held for each rollout in the state's buffers.
    state = fields * (12 * nodes + (1 + 2 * (mesh.dimension + 1)) * cells)
    word = 8 if settings.precision == "float64" else 4
    sizes = reading_count(problem), len(problem.actuators)
    periods = round(problem.training_horizon * problem.duration / problem.period)
    need = learns * learner_bytes(periods, rollouts, ranks, *sizes)
    need += padded(math.ceil(rollouts / ranks)) * word * state
    need += BYTES_PER_CELL * fields * cells
    what = f"{rollouts:,} rollouts of {problem.steps:,} steps on {nodes:,} nodes"
    if rollouts > MAX_ROLLOUTS:
        raise InputError(
            f"{what} would need about {gigabytes(need)} of memory. The limit is "
            f"{MAX_ROLLOUTS:,} rollouts"
        )
    check_memory(need, what, "use fewer --rollouts, fewer steps or a coarser mesh")
