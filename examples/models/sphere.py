"""A reaction on a curved sphere: hold a bistable field at its unstable middle."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.UnitIcosahedralSphereMesh(2, degree=2)
space = fd.FunctionSpace(mesh, "CG", 2)
x = fd.SpatialCoordinate(mesh)
u, v = fd.Function(space).interpolate(0.3 * x[2] + 0.1), fd.TestFunction(space)

F = (Dt(u) * v + 0.5 * fd.inner(fd.grad(u), fd.grad(v)) - 2.5 * (u - u**3) * v) * fd.dx

problem = iv.from_ufl(
    F,
    u,
    name="sphere",
    actuators=[fd.exp(3 * (side * x[axis] - 1)) for axis in range(3) for side in (1, -1)],
    cost=10 * u**2 * fd.dx,
    noise=iv.Noise(rho=200.0),
    duration=2.0,
    time_step=0.05,
)

if __name__ == "__main__":
    iv.train(problem)
