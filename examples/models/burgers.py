"""Vector Burgers: bring a swirl to rest with four fans."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.UnitSquareMesh(16, 16)
space = fd.VectorFunctionSpace(mesh, "CG", 1)
x, y = fd.SpatialCoordinate(mesh)
u, v = fd.Function(space), fd.TestFunction(space)
u.interpolate(4 * fd.sin(fd.pi * x) * fd.sin(fd.pi * y) * fd.as_vector([0.5 - y, x - 0.5]))

F = fd.inner(Dt(u) + fd.dot(u, fd.nabla_grad(u)), v) * fd.dx
F += 0.01 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
bcs = fd.DirichletBC(space, fd.as_vector([0, 0]), "on_boundary")

fans = [
    fd.exp(-((x - 0.5 - a / 4) ** 2 + (y - 0.5 - b / 4) ** 2) / 0.05) * fd.as_vector([-b, a])
    for a, b in [(1, 0), (0, 1), (-1, 0), (0, -1)]
]
problem = iv.from_ufl(
    F,
    u,
    bcs=bcs,
    name="burgers",
    actuators=fans,
    cost=50 * fd.inner(u, u) * fd.dx,
    noise=iv.Noise(rho=5000.0),
    duration=1.0,
    time_step=0.025,
)

if __name__ == "__main__":
    iv.train(problem)
