"""Upwind DG advection: absorb the pulses that a stream carries in, before they reach the outlet."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.RectangleMesh(20, 8, 2, 1, quadrilateral=True)
space = fd.FunctionSpace(mesh, "DQ", 1)
(x, y), n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
u, v, t = fd.Function(space), fd.TestFunction(space), fd.Constant(0.0)
wind = fd.as_vector([1.0, 0.3 * fd.sin(fd.pi * y) * fd.cos(fd.pi * x)])
outward = (fd.dot(wind, n) + abs(fd.dot(wind, n))) / 2
inflow = fd.sin(fd.pi * t) ** 2 * fd.exp(-((y - 0.5) ** 2) / 0.05)

F = (Dt(u) * v - u * fd.dot(wind, fd.grad(v))) * fd.dx
F += fd.jump(outward * u) * fd.jump(v) * fd.dS + outward * u * v * fd.ds - inflow * v * fd.ds(1)

problem = iv.from_ufl(
    F,
    u,
    t=t,
    name="advection",
    actuators=[fd.exp(-((x - 0.9) ** 2 + (y - b) ** 2) / 0.03) for b in (0.3, 0.5, 0.7)],
    targets=[iv.Target(lower=(1.4, 0.2), upper=(2.0, 0.8), value=0.0, weight=200.0)],
    noise=iv.Noise(rho=2000.0),
    scheme="midpoint",
    duration=3.0,
    time_step=0.05,
)

if __name__ == "__main__":
    iv.train(problem)
