"""Models as Firedrake users write them, each with something that the examples lack."""

import runpy
from types import SimpleNamespace

import numpy as np

import idvrl_fem as iv
from idvrl_fem.forms.firedrake.adapter import Firedrake
from idvrl_fem.forms.functions import function_from  # noqa: F401
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from tests.helpers import ROOT

import irksome  # isort: skip
from irksome import Dt  # isort: skip
from ufl.algorithms import expand_derivatives  # isort: skip

flat = Firedrake().flat

dx, grad, inner = fd.dx, fd.grad, fd.inner


def example(name):
    return SimpleNamespace(
        **({"t": None, "bcs": None} | runpy.run_path(f"{ROOT}/examples/models/{name}.py"))
    )


def model(F, u, t=None, bcs=None, **more):
    task = {"actuators": [iv.Actuator(formula=1.0)], "targets": [iv.Target(value=0.0)]}
    task |= {"duration": 0.1, "time_step": 0.02, "noise": iv.Noise(rho=10.0)}
    problem = iv.from_ufl(F, u, t=t, bcs=bcs, **(task | more))
    return SimpleNamespace(F=F, u=u, t=t, bcs=bcs, problem=problem)


def scalar(mesh, family="CG", degree=1, **options):
    space = fd.FunctionSpace(mesh, family, degree, **options)
    return fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)


def moving_walls(**more):
    """Dirichlet values, a source and an ambient value in time, from t = 0.5 on. All is linear."""
    u, v, x = scalar(fd.UnitSquareMesh(4, 3), degree=2)
    t = irksome.MeshConstant(u.function_space().mesh()).Constant(0.5)
    wall = fd.sin(5 * t) * (1 + x[1])
    u.interpolate(wall * (1 - x[0]))
    F = (Dt(u) * v + 0.2 * inner(grad(u), grad(v)) - fd.exp(t) * x[0] * v) * dx
    F += 2 * (u - t) * v * fd.ds(3)
    bcs = [fd.DirichletBC(u.function_space(), value, side) for value, side in ((wall, 1), (0, 2))]
    return model(F, u, t, bcs, **more)


def enthalpy(**more):
    """A nonlinear rate, radiation, a switch, and a material in a marked part, on prisms."""
    u, v, x = scalar(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2))
    u.interpolate(1 + x[0] * x[2])
    k = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "DQ", 0)).interpolate(0.1 + x[1])
    F = ((1 + u**2) * Dt(u) * v + k * inner(grad(u), grad(v))) * dx + u**4 * v * fd.ds_t
    return model(F + fd.max_value(u - 1.3, 0) * v * fd.ds_v(2), u, **more)


def cavity(**more):
    """Navier-Stokes, whose pressure is known only up to a constant."""
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, t, x = fd.Function(space), fd.Constant(0.0), fd.SpatialCoordinate(mesh)[0]
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(space)
    F = (inner(Dt(u) + fd.dot(grad(u), u), v) + 0.1 * inner(grad(u), grad(v))) * dx
    F += (q * fd.div(u) - p * fd.div(v)) * dx
    lid = fd.DirichletBC(space.sub(0).sub(0), 40 * t * x * (1 - x), 4)
    return model(F, w, t, [fd.DirichletBC(space.sub(0), 0, "on_boundary"), lid], **more)


def shocks(**more):
    """DG with a nonlinear flux between cells, in a wind that turns, on a periodic mesh."""
    u, v, x = scalar(fd.PeriodicUnitSquareMesh(4, 3), "DG")
    u.interpolate(1 + fd.sin(2 * fd.pi * x[0]))
    t, n = fd.Constant(0.0), fd.FacetNormal(u.function_space().mesh())
    flux = fd.as_vector([fd.cos(3 * t), fd.sin(3 * t)]) * u**2 / 2
    speed = fd.conditional(abs(u("+")) > abs(u("-")), abs(u("+")), abs(u("-")))
    across = fd.dot(fd.avg(flux), n("+")) + speed * fd.jump(u) / 2
    return model(
        (Dt(u) * v - fd.dot(flux, grad(v))) * dx + across * fd.jump(v) * fd.dS, u, t, **more
    )


def energy(**more):
    """The derivative of an energy, and a Cofunction, on smooth elements."""
    u, v, x = scalar(fd.UnitIntervalMesh(6), "Hermite", 3)
    u.project(fd.cos(fd.pi * x[0]))
    stored = (1e-3 * u.dx(0).dx(0) ** 2 + fd.cosh(u)) * dx(degree=8)
    load = fd.assemble(x[0] * v * dx)
    given = model(Dt(u) * v * dx + fd.derivative(stored, u, v) - load, u, **more)
    given.F = (Dt(u) * v - x[0] * v) * dx + expand_derivatives(fd.derivative(stored, u, v))
    return given


def maxwell(**more):
    """H(curl), with a nonlinear conductivity."""
    mesh = fd.UnitSquareMesh(3, 2, quadrilateral=True)
    space = fd.FunctionSpace(mesh, "RTCE", 1) * fd.FunctionSpace(mesh, "DQ", 0)
    w, x = fd.Function(space), fd.SpatialCoordinate(mesh)
    w.sub(1).interpolate(x[0] * x[1])
    (e, b), (v, q) = fd.split(w), fd.TestFunctions(space)
    F = (inner(Dt(e) + inner(e, e) * e, v) - b * fd.curl(v) + (Dt(b) + fd.curl(e)) * q) * dx
    return model(F, w, bcs=fd.DirichletBC(space.sub(0), 0, 1), **more)


def simulator(problem, **settings):
    return FieldSimulator(build_plant(with_settings(problem, {"precision": "float64"} | settings)))


def quiet(problem, **changes):
    return problem.replace(noise=iv.Noise(rho=np.inf), **changes)


def nodal(problem, function):
    """Shaped (fields, nodes)."""
    lift = problem.system.elements.lift
    values = lift[:, : function.function_space().dim()] @ flat(function)
    return values.reshape(len(problem.equation.fields), -1)


def by_irksome(given, tableau, duration, steps):
    """The user's own loop. It leaves u and t as they were."""
    t, u = fd.Constant(0.0) if given.t is None else given.t, given.u
    start, first, step = u.copy(deepcopy=True), float(t), fd.Constant(duration / steps)
    options = {"snes_rtol": 1e-11, "snes_atol": 1e-12, "snes_stol": 1e-12, "mat_type": "aij"}
    # PETSc's own LU does not pivot.
    options |= {"ksp_type": "preonly", "pc_type": "lu" if u.function_space().dim() > 150 else "svd"}
    more = {"bcs": given.bcs, "solver_parameters": options}
    if given.problem.equation.fields[-1].startswith("velocity"):
        velocity = fd.Function(u.function_space())
        stepper = irksome.StageDerivativeNystromTimeStepper(
            given.F, tableau, t, step, u, velocity, **more
        )
    else:
        stepper = irksome.TimeStepper(given.F, tableau, t, step, u, **more)
    for _ in range(steps):
        stepper.advance()
        t.assign(float(t) + float(step))
    values = nodal(given.problem, u)
    u.assign(start)
    t.assign(first)
    return values
