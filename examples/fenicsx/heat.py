"""A script as the FEniCSx tutorial writes one, and then one call that adds control.

A plate has a heater under one half, and a coolant at its left edge. The policy is to reach any
temperature that it is given, whatever the plate's conductivity.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import idvrl_fem as iv

domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V = fem.functionspace(domain, ("Lagrange", 1))
left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
heated = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.499)
dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, heated, 1))

dt = 0.025
coolant, power, k = (fem.Constant(domain, it) for it in (0.0, 0.0, 0.5))
bcs = [fem.dirichletbc(coolant, fem.locate_dofs_topological(V, 1, left), V)]
u, u_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
F = (u - u_old) * v * dx + dt * k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx - dt * power * v * dx(1)

# Here the script would loop over the steps.

wanted = fem.Constant(domain, 1.0)
problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    bcs=bcs,
    name="heat",
    constants={"coolant": coolant, "power": power, "k": k, "wanted": wanted},
    actuators=[iv.Actuator(name="coolant", min=-1, max=2), iv.Actuator(name="power", min=0, max=5)],
    parameters={"k": {"min": 0.3, "max": 0.7}, "wanted": {"min": 0.5, "max": 1.5, "seen": True}},
    cost=200 * (u - wanted) ** 2 * dx,
    sensors=iv.Sensors(points=[(0.25, 0.5), (0.75, 0.5)]),
    noise=iv.Noise(rho=2000.0),
    duration=1.0,
    training=iv.Training(policy="rnn"),  # A memory can tell the conductivity.
)

if __name__ == "__main__":
    iv.train(problem)
