"""Cahn-Hilliard, a stiff mixed system: keep a mixture from separating."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.UnitSquareMesh(16, 16)
space = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
x, y = fd.SpatialCoordinate(mesh)
u = fd.Function(space)
u.sub(0).interpolate(0.5 * fd.cos(fd.pi * x) + 0.3 * fd.cos(fd.pi * y))
(c, mu), (q, v) = fd.split(u), fd.TestFunctions(space)

F = (Dt(c) * q + fd.inner(fd.grad(mu), fd.grad(q))) * fd.dx
F += ((mu - c**3 + c) * v - 0.01 * fd.inner(fd.grad(c), fd.grad(v))) * fd.dx

places = [(a, b) for a in (0.15, 0.5, 0.85) for b in (0.15, 0.5, 0.85)]
problem = iv.from_ufl(
    F,
    u,
    name="cahn_hilliard",
    fields=("c", "mu"),
    actuators=[fd.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.04) for a, b in places],
    cost=2000 * c**2 * fd.dx,
    noise=iv.Noise(rho=50.0),
    duration=0.4,
    time_step=0.01,
    training=iv.Training(iterations=60),  # Ten times as many gain another 2%.
)

if __name__ == "__main__":
    iv.train(problem)
