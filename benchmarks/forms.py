"""Rollouts of Firedrake models, beside a plain NonlinearVariationalSolver loop.

OMP_NUM_THREADS=1 python -m benchmarks.forms [NAME ...]. With --train, the examples' results.
"""

import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import idvrl_fem as iv
from benchmarks.common import RUNS, side_by_side
from benchmarks.tables import record
from idvrl_fem.forms.model import read_model
from idvrl_fem.forms.variables import set_flat
from idvrl_fem.jobs.devices import simulator_on
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.jobs.schemes import implicit_if_need_be, scheme_of, watch
from idvrl_fem.rollout.rollouts import idle, roll_out
from idvrl_fem.runtime.threads import one_thread_pool
from idvrl_fem.spaces.firedrake_import import firedrake as fd

from irksome import Dt  # isort: skip

ROLLOUTS = 50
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
    model = read_model(given["F"], given["u"], given.get("t"), given.get("bcs"), None)
    own, dt, theta = model.variables, problem.time_step, problem.theta
    before, noise = fd.Function(own.space), fd.Cofunction(own.space.dual())
    residual = fd.replace(model.residual, {own.rate: (own.state - before) / (theta * dt)})
    bcs = [where.reconstruct(V=part, g=value) for part, value, where in model.conditions]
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
            set_flat(noise, load)
            own.set_time((k + theta) * dt)
            solver.solve()
            for old, new in zip(before.subfunctions, own.state.subfunctions, strict=True):
                old.dat.data[:] += (new.dat.data_ro - old.dat.data_ro) / theta

    return rollout


def _watched(plant: Any) -> Any:
    simulator = simulator_on(plant, None)
    watch(simulator, None)
    return simulator


def speed(name: str) -> list[object]:
    given = MODELS[name]()
    simulator = implicit_if_need_be(build_plant(given["problem"]), _watched)
    ours = partial(roll_out, simulator, idle(simulator, ROLLOUTS), 0, range(ROLLOUTS))
    seconds = side_by_side({"ours": ours, "plain": plain_rollout(given)}, rounds=5)
    own, plain = (
        1e6 * it / simulator.steps for it in (seconds["ours"] / ROLLOUTS, seconds["plain"])
    )
    facts, scheme = simulator.plant.facts, scheme_of(simulator.plant) or "linear"
    return [
        name,
        facts["element"],
        facts["dofs"],
        scheme,
        f"{own:.0f}",
        f"{plain:.0f}",
        f"{plain / own:.0f}",
    ]


def result(name: str) -> list[object]:
    problem = MODELS[name]()["problem"]
    summary = iv.train(problem, RUNS / name, overwrite=True, verbose=False).summary
    figures = (summary[f"{key}objective"] for key in ("uncontrolled_", "", "optimal_"))
    return [
        name,
        *("" if it is None else f"{it:.3g}" for it in figures),
    ]


if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if name != "--train"]
    if "--train" in sys.argv:
        header = ["example", "no control", "learned", "optimum"]
        record("forms_results", header, map(result, names or EXAMPLES))
    else:
        header = ["model", "element", "unknowns", "terms", "ours", "plain loop", "ratio"]
        with one_thread_pool():
            record("forms_speed", header, map(speed, names or MODELS))
