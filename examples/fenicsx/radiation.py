"""Nonlinear conduction on Q2, with radiation from a tagged edge. The inputs are a heat flux, and a
fan that multiplies the state."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

import idvrl_fem as iv

domain = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
edges = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
is_top = mesh.compute_midpoints(domain, 1, edges)[:, 1] > 0.5
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, edges, 1 + np.intc(is_top)))
u, u_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
u_old.x.array[:] = 1.0

dt, bcs = fem.Constant(domain, 0.05), []
flux, fan = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
F = ((u - u_old) / dt * v + 0.3 * (1 + u**2) * inner(grad(u), grad(v))) * dx
F += -flux * v * ds(1) + (0.1 * u**4 + fan * u) * v * ds(2)

problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    name="radiation",
    constants={"flux": flux, "fan": fan},
    actuators=[flux, fan],
    bounds=(0, 4),
    targets=[
        iv.Target(boundary="1", value=2.0, weight=50),
        iv.Target(boundary="2", value=1.0, weight=50),
    ],
    noise=iv.Noise(rho=500.0),
    duration=1.5,
)

if __name__ == "__main__":
    iv.train(problem)
