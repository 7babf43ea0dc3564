"""A nonlinear conservation law on discontinuous elements, with a flux between the cells."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import avg, dot, dS, ds, dx, grad, jump

import idvrl_fem as iv

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (16, 8))
V = fem.functionspace(domain, ("DG", 1))
u, u_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
u_old.interpolate(lambda x: 0.2 + 0.2 * np.exp(-10 * (x[0] - 0.5) ** 2))
n, (x, y) = ufl.FacetNormal(domain), ufl.SpatialCoordinate(domain)

dt, bcs = 0.05, []
flux = ufl.as_vector([1, 0]) * u * (1 - u)
speed = ufl.max_value(abs(1 - 2 * u("+")), abs(1 - 2 * u("-")))
F = ((u - u_old) / dt * v - dot(flux, grad(v))) * dx
F += (dot(avg(flux), n("+")) + speed * jump(u) / 2) * jump(v) * dS
F += ufl.conditional(n[0] < -0.5, -0.16, dot(flux, n)) * v * ds

problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    name="traffic",
    actuators=[ufl.exp(-((x - a) ** 2) / 0.02) for a in (0.6, 1.0)],
    cost=ufl.conditional(x > 1, 2000, 0) * (u - 0.2) ** 2 * dx,
    noise=iv.Noise(rho=1e5),
    duration=2.0,
)

if __name__ == "__main__":
    iv.train(problem)
