"""Cahn-Hilliard by Crank-Nicolson, from a random start: keep a mixture from separating."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

import idvrl_fem as iv

domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
u, u_old = fem.Function(W), fem.Function(W)
(c, mu), (c_old, mu_old), (q, v) = ufl.split(u), ufl.split(u_old), ufl.TestFunctions(W)

dt, theta, bcs = 0.01, 0.5, []
c = ufl.variable(c)
potential = ufl.diff((c**2 - 1) ** 2 / 4, c)
mu_mid = (1 - theta) * mu_old + theta * mu
F = inner(c, q) * dx - inner(c_old, q) * dx + dt * inner(grad(mu_mid), grad(q)) * dx
F += inner(mu, v) * dx - inner(potential, v) * dx - 0.02 * inner(grad(c), grad(v)) * dx


def start(random: np.random.Generator) -> fem.Function:
    a, b = random.uniform(-0.5, 0.5, 2)
    drawn = fem.Function(W)
    drawn.sub(0).interpolate(lambda x: a * np.cos(np.pi * x[0]) + b * np.cos(np.pi * x[1]))
    return drawn


x, y = ufl.SpatialCoordinate(domain)
places = [(a, b) for a in (0.15, 0.5, 0.85) for b in (0.15, 0.5, 0.85)]
problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    name="cahn_hilliard",
    fields=("c", "mu"),
    start=start,
    actuators=[ufl.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.04) for a, b in places],
    cost=2000 * c**2 * dx,
    noise=iv.Noise(rho=50.0),
    duration=0.4,
)

if __name__ == "__main__":
    iv.train(problem)
