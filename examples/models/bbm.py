"""Benjamin-Bona-Mahony on a periodic line: take out a solitary wave as it passes."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.PeriodicIntervalMesh(100, 50.0)
space = fd.FunctionSpace(mesh, "CG", 1)
(x,) = fd.SpatialCoordinate(mesh)
u, v = fd.Function(space).interpolate(1 / fd.cosh((x - 20) / 4) ** 2), fd.TestFunction(space)

F = (Dt(u) * v + Dt(u.dx(0)) * v.dx(0) + (1 + u) * u.dx(0) * v) * fd.dx

problem = iv.from_ufl(
    F,
    u,
    name="bbm",
    actuators=[fd.exp(-((x - a) ** 2) / 8) for a in (10, 25, 40)],
    cost=u**2 * fd.dx,
    noise=iv.Noise(rho=1000.0),
    scheme="midpoint",
    duration=30.0,
    time_step=0.5,
)

if __name__ == "__main__":
    iv.train(problem)
