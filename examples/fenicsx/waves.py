"""Shallow water on Raviart-Thomas × DG, by Crank-Nicolson, with a Function for each field."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import div, dx, inner

import idvrl_fem as iv

domain = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
V, Q = fem.functionspace(domain, ("RT", 1)), fem.functionspace(domain, ("DG", 0))
u, u_old = [fem.Function(V), fem.Function(Q)], [fem.Function(V), fem.Function(Q)]
u_old[1].interpolate(lambda x: 0.3 * np.cos(np.pi * x[0]))
(w, h), (w_old, h_old), v, q = u, u_old, ufl.TestFunction(V), ufl.TestFunction(Q)
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, walls))]

dt = 0.05
w_mid, h_mid = (w + w_old) / 2, (h + h_old) / 2
F = [
    (inner((w - w_old) / dt + inner(w_mid, w_mid) * w_mid, v) - h_mid * div(v)) * dx,
    ((h - h_old) / dt + div(w_mid)) * q * dx,
]

x, y = ufl.SpatialCoordinate(domain)
problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    bcs=bcs,
    name="waves",
    fields=("w", "h"),
    actuators=[ufl.exp(-((x - a) ** 2) / 0.05) for a in (0.1, 0.9)],
    cost=200 * (h**2 + inner(w, w)) * dx,
    noise=iv.Noise(rho=1e5),
    duration=2.0,
)

if __name__ == "__main__":
    iv.train(problem)
