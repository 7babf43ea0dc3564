"""A script as Firedrake's tutorials write one, and then one call that adds control.

Viscous Burgers flow of an uncertain viscosity is to be held at rest, by the speed at its left end
and by one force.
"""

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    dx,
    exp,
    pi,
    sin,
)

import idvrl_fem as iv

mesh = UnitIntervalMesh(32)
V = FunctionSpace(mesh, "CG", 2)
[x] = SpatialCoordinate(mesh)
u_old = Function(V).interpolate(sin(pi * x))
u, v = Function(V).assign(u_old), TestFunction(V)

dt, nu, inflow = 0.025, Constant(0.05), Constant(0.0)
bcs = [DirichletBC(V, inflow, 1), DirichletBC(V, 0, 2)]
F = ((u - u_old) / dt * v + u * u.dx(0) * v + nu * u.dx(0) * v.dx(0)) * dx

# Here the script would loop over the steps.

problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    bcs=bcs,
    name="burgers",
    constants={"inflow": inflow, "nu": nu},
    actuators=[iv.Actuator(name="inflow", min=-1, max=1), exp(-((x - 0.7) ** 2) / 0.02)],
    parameters={"nu": {"min": 0.03, "max": 0.08}},
    cost=100 * u**2 * dx,
    noise=iv.Noise(rho=500.0),
    duration=1.0,
)

if __name__ == "__main__":
    iv.train(problem)
