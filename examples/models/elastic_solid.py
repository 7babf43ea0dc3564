"""An elastic solid on hexahedra: stop a cantilever from swinging. Its model has Dt(u, 2)."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.BoxMesh(10, 2, 2, 2.0, 0.4, 0.4, hexahedral=True)
space = fd.VectorFunctionSpace(mesh, "Q", 1)
x, y, z = fd.SpatialCoordinate(mesh)
u, v = fd.Function(space), fd.TestFunction(space)
u.interpolate(0.05 * fd.as_vector([-2 * x * (z - 0.2), 0, x**2]))

strain = fd.sym(fd.grad(u))
stress = 100 * (fd.tr(strain) * fd.Identity(3) + 2 * strain)
F = (fd.inner(Dt(u, 2), v) + fd.inner(stress, fd.grad(v))) * fd.dx
bcs = fd.DirichletBC(space, fd.as_vector([0, 0, 0]), 1)

tip = fd.exp(-((x - 2) ** 2) / 0.3)
problem = iv.from_ufl(
    F,
    u,
    bcs=bcs,
    name="elastic_solid",
    actuators=[fd.as_vector([0, tip, 0]), fd.as_vector([0, 0, tip])],
    cost=500 * fd.inner(u, u) * fd.dx,
    noise=iv.Noise(rho=5000.0),
    scheme="midpoint",
    duration=4.0,
    time_step=0.05,
)

if __name__ == "__main__":
    iv.train(problem)
