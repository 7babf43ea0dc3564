"""Acoustic waves on Raviart-Thomas × DG: silence a room with four loudspeakers."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.UnitSquareMesh(10, 10)
space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
x, y = fd.SpatialCoordinate(mesh)
u = fd.Function(space)
u.sub(1).interpolate(fd.cos(fd.pi * x) + fd.cos(fd.pi * x) * fd.cos(fd.pi * y))
(flow, p), (w, q) = fd.split(u), fd.TestFunctions(space)

F = (fd.inner(Dt(flow), w) - p * fd.div(w) + Dt(p) * q + fd.div(flow) * q) * fd.dx
bcs = fd.DirichletBC(space.sub(0), fd.as_vector([0, 0]), "on_boundary")

corners = [(a, b) for a in (0, 1) for b in (0, 1)]
problem = iv.from_ufl(
    F,
    u,
    bcs=bcs,
    name="waves",
    fields=("flow", "p"),
    actuators=[fd.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.15) for a, b in corners],
    cost=10 * (p**2 + fd.inner(flow, flow)) * fd.dx,
    noise=iv.Noise(rho=5000.0),
    scheme="midpoint",
    duration=3.0,
    time_step=0.05,
)

if __name__ == "__main__":
    iv.train(problem)
