"""Rollouts of DOLFINx models, beside a plain loop with its own Newton solver.

OMP_NUM_THREADS=1 python -m benchmarks.fenicsx [NAME ...]. With --train, the examples' results.
"""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

import idvrl_fem as iv
from benchmarks.form_tables import Script, measure

EXAMPLES = {path.stem: path for path in sorted(Path("examples/fenicsx").glob("*.py"))}


def cubic_diffusion(nonlinear: str) -> Script:
    domain = mesh.create_unit_square(MPI.COMM_SELF, 31, 31)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, u_old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    u_old.interpolate(lambda x: 0.5 * np.cos(np.pi * x[0]))
    F = ((u - u_old) / 0.01 + u**3) * v * ufl.dx
    F += 0.1 * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    task = {"actuators": [1.0], "cost": u**2 * ufl.dx, "noise": iv.Noise(rho=1000.0)}
    task |= {"duration": 0.4, "time_step": 0.01, "training": iv.Training(nonlinear=nonlinear)}
    problem = iv.from_ufl(F, u, u_old=u_old, **task)
    return {"F": F, "u": u, "u_old": u_old, "bcs": [], "problem": problem}


MODELS = {name: partial(runpy.run_path, str(path)) for name, path in EXAMPLES.items()}
MODELS |= {"cubic_diffusion": partial(cubic_diffusion, "auto")}
MODELS |= {"cubic_explicit": partial(cubic_diffusion, "explicit")}


def plain_rollout(given: Script) -> Callable[[], None]:
    """The script's own residual, with LU and the default tolerances, and with no cost.

    In place of white noise, the old values get nodal noise of about its size, which is cheaper.
    """
    problem = given["problem"]
    news, olds = ([*it] if isinstance(it, list) else [it] for it in (given["u"], given["u_old"]))
    is_saddle = problem.name in ("cavity", "waves")  # PETSc's own LU does not pivot.
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
    options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1} if is_saddle else {}
    solver = NonlinearProblem(
        given["F"],
        given["u"],
        bcs=given["bcs"],
        petsc_options_prefix=problem.name,
        petsc_options=options,
    )
    random = np.random.default_rng(0)
    starts = [it.x.array.copy() for it in ([given["start"](random)] if "start" in given else olds)]
    size = np.sqrt(
        problem.time_step / problem.noise.rho / problem.system.elements.mass.diagonal().mean()
    )
    places = [
        ... if new.function_space == old.function_space else new.function_space.sub(0).collapse()[1]
        for new, old in zip(news, olds, strict=True)
    ]

    def rollout() -> None:
        for new, old, start, place in zip(news, olds, starts, places, strict=True):
            new.x.array[place] = old.x.array[:] = start
        for _ in range(problem.steps):
            olds[-1].x.array[:] += size * random.standard_normal(len(starts[-1]))
            solver.solve()
            for new, old, place in zip(news, olds, places, strict=True):
                old.x.array[:] = new.x.array[place]

    return rollout


if __name__ == "__main__":
    measure("fenicsx", MODELS, EXAMPLES, plain_rollout)
