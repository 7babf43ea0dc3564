"""heat2d as one would first write it in Firedrake: one rollout at a time, with the LU kept."""

from collections.abc import Callable

import numpy as np

from idvrl_fem import Problem
from idvrl_fem.spaces.firedrake_import import firedrake as fd


def plain_rollouts(problem: Problem) -> Callable[[], None]:
    """One iteration's rollouts, with no policy and no cost, and with the cheapest (nodal) noise."""
    cells, side, dt = problem.mesh.grid[0] - 1, float(problem.mesh.extent[0]), problem.time_step
    space = fd.FunctionSpace(fd.SquareMesh(cells, cells, side), "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    before, after, noise = (fd.Function(space) for _ in range(3))
    step = fd.LinearVariationalProblem(
        (u * v + dt * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx,
        (before + noise) * v * fd.dx,
        after,
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        constant_jacobian=True,
    )
    solver = fd.LinearVariationalSolver(
        step, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"}
    )
    rng, strength = np.random.default_rng(0), (dt / problem.noise.rho) ** 0.5 * cells / side

    def rollouts() -> None:
        for _ in range(problem.training.rollouts):
            before.assign(0)
            for _ in range(problem.steps):
                noise.dat.data[:] = strength * rng.standard_normal(space.dim())
                solver.solve()
                before.dat.data[:] = after.dat.data_ro

    return rollouts
