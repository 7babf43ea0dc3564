"""Refuse a job that is too large, before its memory is allocated."""

import math

from idvrl_fem.compute.lanes import padded
from idvrl_fem.discretize.build import degree_of
from idvrl_fem.discretize.observation import reading_count
from idvrl_fem.model.parts import Target
from idvrl_fem.model.problem import Problem
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import (
    BYTES_PER_CELL,
    LEAST_WINDOW,
    MAX_ROLLOUTS,
    check_memory,
    gigabytes,
    learner_bytes,
)

# A target's sparse matrices; the copies of a profile; and a batch of a target's five figures.
_BYTES_PER_COVERED_NODE, _BYTES_PER_PROFILE_VALUE, _BYTES_PER_WATCHED_STEP = 400, 48, 2500
_MANY = 20


def nodes_of(problem: Problem) -> int:
    """Of one field, roughly."""
    return int(len(problem.mesh.points) * degree_of(problem) ** problem.mesh.dimension)


def may_shorten(problem: Problem) -> bool:
    return problem.is_regulator and problem.training.coarsen != "off"


def check_size(
    problem: Problem, rollouts: int, ranks: int = 1, learned_periods: int | None = None
) -> None:
    """Refuse a job that cannot fit, from counts alone. By default it learns on the fewest."""
    mesh, settings, fields = problem.mesh, problem.discretization, len(problem.equation.fields)
    nodes, cells = nodes_of(problem), len(mesh.cells) * degree_of(problem) ** mesh.dimension
    actuators, targets = len(problem.actuators), len(problem.targets)
    # A target with no shape covers the mesh.
    covered = sum(nodes if _is_everywhere(it) else 1 for it in problem.targets)
    # Numbers held for each rollout in the state's buffers, and for the targets' courses.
    state = fields * (12 * nodes + (1 + 2 * (mesh.dimension + 1)) * cells) + 4 * covered
    word = 8 if settings.precision == "float64" else 4
    if learned_periods is None:
        periods = round(problem.duration / problem.period)
        learned_periods = min(periods, LEAST_WINDOW) if may_shorten(problem) else periods
    periods = problem.training_horizon * learned_periods
    need = learner_bytes(periods, rollouts, ranks, reading_count(problem), actuators, targets)
    need += padded(math.ceil(rollouts / ranks)) * word * state
    need += BYTES_PER_CELL * fields * cells + _BYTES_PER_COVERED_NODE * covered
    need += _BYTES_PER_PROFILE_VALUE * actuators * nodes
    need += _BYTES_PER_WATCHED_STEP * (targets + 3) * problem.steps * bool(periods)
    what = f"{rollouts:,} rollouts of {problem.steps:,} steps on {nodes:,} nodes"
    if max(actuators, targets) > _MANY:
        what += f", with {actuators:,} actuators and {targets:,} targets,"
    if rollouts > MAX_ROLLOUTS:
        raise InputError(
            f"{what} would need about {gigabytes(need)} of memory. The limit is "
            f"{MAX_ROLLOUTS:,} rollouts"
        )
    check_memory(need, what, "use fewer --rollouts, fewer steps or a coarser mesh")


def _is_everywhere(target: Target) -> bool:
    shapes = target.lower, target.center, target.region, target.boundary, target.where
    return target.measure == "field" and not any(shapes)
