"""Nonlinear diffusion on Q3: heat a plate whose conductivity rises steeply with temperature."""

import firedrake as fd
from irksome import Dt

import idvrl_fem as iv

mesh = fd.UnitSquareMesh(5, 5, quadrilateral=True)
space = fd.FunctionSpace(mesh, "Q", 3)
x, y = fd.SpatialCoordinate(mesh)
u, v = fd.Function(space), fd.TestFunction(space)
u.interpolate(0.5 * fd.sin(fd.pi * x) * fd.sin(fd.pi * y))

F = (Dt(u) * v + 0.05 * (1 + 3 * u**2) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
bcs = fd.DirichletBC(space, 0, "on_boundary")

problem = iv.from_ufl(
    F,
    u,
    bcs=bcs,
    name="nonlinear_diffusion",
    actuators=[iv.Actuator(center=(a, 0.5), width=0.15) for a in (0.3, 0.7)],
    targets=[iv.Target(lower=(0.3, 0.4), upper=(0.7, 0.6), value=1.0, weight=1000.0)],
    noise=iv.Noise(rho=500.0),
    duration=1.0,
    time_step=0.025,
)

if __name__ == "__main__":
    iv.train(problem)
