"""Rollouts of Firedrake models, beside a plain NonlinearVariationalSolver loop.

OMP_NUM_THREADS=1 python -m benchmarks.forms [NAME ...]. With --train, the examples' results.
"""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import idvrl_fem as iv
from benchmarks.form_tables import measure
from idvrl_fem.forms.derivatives import model_with_derivatives
from idvrl_fem.forms.model import listed
from idvrl_fem.forms.scripts import read_script
from idvrl_fem.spaces.firedrake_import import firedrake as fd

from irksome import Dt  # isort: skip

EXAMPLES = {path.stem: path for path in sorted(Path("examples/models").glob("*.py"))}


def _posed(F: Any, u: Any, time_step: float) -> dict[str, Any]:
    parts = {"actuators": [1.0], "cost": u**2 * fd.dx, "noise": iv.Noise(rho=1000.0)}
    return {
        "F": F,
        "u": u,
        "problem": iv.from_ufl(F, u, duration=40 * time_step, time_step=time_step, **parts),
    }


def cubic_diffusion() -> dict[str, Any]:
    space = fd.FunctionSpace(fd.UnitSquareMesh(31, 31), "CG", 1)
    x, v = fd.SpatialCoordinate(space.mesh()), fd.TestFunction(space)
    u = fd.Function(space).interpolate(0.5 * fd.cos(fd.pi * x[0]))
    F = (Dt(u) * v + 0.1 * (1 + u**2) * fd.inner(fd.grad(u), fd.grad(v)) + u**3 * v) * fd.dx
    return _posed(F, u, 0.01)


def dg_shocks() -> dict[str, Any]:
    space = fd.FunctionSpace(fd.PeriodicUnitSquareMesh(16, 16), "DG", 1)
    x, n, v = (
        fd.SpatialCoordinate(space.mesh()),
        fd.FacetNormal(space.mesh()),
        fd.TestFunction(space),
    )
    u = fd.Function(space).interpolate(1 + 0.5 * fd.sin(2 * fd.pi * x[0]))
    flux, speed = fd.as_vector([1, 0.5]) * u**2 / 2, fd.max_value(abs(u("+")), abs(u("-")))
    across = fd.dot(fd.avg(flux), n("+")) + speed * fd.jump(u) / 2
    F = (Dt(u) * v - fd.dot(flux, fd.grad(v))) * fd.dx + across * fd.jump(v) * fd.dS
    return _posed(F, u, 0.01)


MODELS = {name: partial(runpy.run_path, str(path)) for name, path in EXAMPLES.items()}
MODELS |= {"cubic_diffusion": cubic_diffusion, "dg_shocks": dg_shocks}


def plain_rollout(given: dict[str, Any]) -> Callable[[], None]:
    """The same scheme and noise, with LU and the default tolerances, and with no cost."""
    problem, elements = given["problem"], given["problem"].system.elements
    script = read_script(given["F"], given["u"], given.get("t"), None, None, None, None)
    model = model_with_derivatives(script)
    own, dt, theta = model.variables, problem.time_step, problem.theta
    before, noise = fd.Function(own.space), fd.Cofunction(own.space.dual())
    residual = fd.replace(model.residual, {own.rate: (own.state - before) / (theta * dt)})
    bcs = [
        it.reconstruct(V=part)
        for it in listed(given.get("bcs"))
        for part in (own.space if model.has_velocity else [it.function_space()])
    ]
    step = fd.NonlinearVariationalProblem(residual - noise, own.state, bcs=bcs)
    options = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}
    solver, rng = (
        fd.NonlinearVariationalSolver(step, solver_parameters=options),
        np.random.default_rng(0),
    )
    root, load = elements.root / (dt * problem.noise.rho) ** 0.5, np.zeros(own.space.dim())

    def rollout() -> None:
        own.rewind()
        before.assign(own.state)
        for k in range(problem.steps):
            load[elements.forced] = root @ rng.standard_normal(root.shape[1])
            own.library.set_flat(noise, load)
            own.t.assign(own.usual[0] + (k + theta) * dt)
            solver.solve()
            for old, new in zip(before.subfunctions, own.state.subfunctions, strict=True):
                old.dat.data[:] += (new.dat.data_ro - old.dat.data_ro) / theta

    return rollout


if __name__ == "__main__":
    measure("forms", MODELS, EXAMPLES, plain_rollout)
