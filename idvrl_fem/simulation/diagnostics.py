"""Checks of a problem's size and time step, before time is spent on training."""

import logging
import math

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.errors import InputError
from idvrl_fem.limits import BYTES_PER_CELL, MAX_ROLLOUTS, check_memory, gigabytes, learner_bytes
from idvrl_fem.model.problem import Problem
from idvrl_fem.simulation.observation import reading_count
from idvrl_fem.simulation.pointwise import PointwiseTerms
from idvrl_fem.simulation.system import System, degree_of

_log = logging.getLogger(__name__)


def check_size(problem: Problem, ranks: int = 1) -> None:
    """Refuse a job that cannot fit, from counts alone."""
    mesh, settings, fields = problem.mesh, problem.training, len(problem.equation.fields)
    refinement = degree_of(problem) ** mesh.dimension
    nodes, cells = refinement * len(mesh.points), refinement * len(mesh.cells)
    # Numbers held for each rollout in the state's buffers.
    state = fields * (12 * nodes + (1 + 2 * (mesh.dimension + 1)) * cells)
    word = 8 if settings.precision == "float64" else 4
    sizes = reading_count(problem), len(problem.actuators)
    need = learner_bytes(problem.steps, settings.rollouts, ranks, *sizes)
    need += padded(math.ceil(settings.rollouts / ranks)) * word * state
    need += BYTES_PER_CELL * fields * cells
    what = f"{settings.rollouts:,} rollouts of {problem.steps:,} steps on {nodes:,} nodes"
    if settings.rollouts > MAX_ROLLOUTS:
        raise InputError(
            f"{what} would need about {gigabytes(need)} of memory. The limit is "
            f"{MAX_ROLLOUTS:,} rollouts"
        )
    check_memory(need, what, "use fewer --rollouts, fewer steps or a coarser mesh")


def warn_of_long_step(system: System) -> None:
    """Warn if the explicit term changes a disturbance by most of its size within one step.

    That is a power iteration on the step's response to the term's derivative, at the start and at
    a uniform state as large as the targets.
    """
    if not system.has_pointwise_terms:
        return
    problem, host, count = system.problem, Host(np.float64), system.unknowns.count
    reach = system.theta * problem.time_step
    terms = PointwiseTerms(problem.equation, system.space, system.unknowns, host, reach)
    solve, evolving = system.solver.on(host), system.evolving[:, None]
    wanted = np.concatenate([part.desired(problem.duration) for part in system.cost.targets])
    bases = np.column_stack([system.start, np.full(count, wanted[np.abs(wanted).argmax()])])
    size = 1e-6 * (np.abs(bases[system.evolving]).max() or 1.0)
    state, right, response = (host.zeros(count, LANES) for _ in range(3))
    nudge, growth = np.random.default_rng(0).normal(size=(count, 2)) * evolving, []
    with np.errstate(all="ignore"):
        for _ in range(12):
            nudge *= size / np.abs(nudge).max(axis=0).clip(min=1e-300)
            state[:, :2], state[:, 2:4], right[:], response[:] = bases, bases + nudge, 0, 0
            terms.add(state, 0.0, right)
            right[:, :2], right[:, 2:] = right[:, 2:4] - right[:, :2], 0
            solve(right, response)
            growth.append(
                np.linalg.norm(response[:, :2] * evolving, axis=0) / np.linalg.norm(nudge, axis=0)
            )
            nudge = response[:, :2] * evolving
        share = np.nan_to_num(np.prod(growth[-4:], axis=0) ** 0.25).max()
    # The midpoint rule's three sweeps are stable up to 1.
    if share > (0.7 if system.theta == 1 else 0.9):
        _log.warning(
            "time_step = %g is too long for the nonlinear term, which is explicit: rollouts may "
            "blow up or be inaccurate. Try %.2g or less",
            *(problem.time_step, problem.time_step * 0.5 / share),
        )
