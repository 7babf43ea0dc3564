"""Navier-Stokes on Taylor-Hood elements: the lid's speed is the input, and is to calm a vortex."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import div, dot, dx, grad, inner

import idvrl_fem as iv

domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
P2 = basix.ufl.element("Lagrange", domain.basix_cell(), 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1]))
V = W.sub(0).collapse()[0]
u, u_old = fem.Function(W), fem.Function(V)  # Only the velocity has old values.
(w, p), (v, q) = ufl.split(u), ufl.TestFunctions(W)
x, y = ufl.SpatialCoordinate(domain)

dt = fem.Constant(domain, 0.05)
stirring = 8 * ufl.as_vector([0.5 - y, x - 0.5])
F = inner((w - u_old) / dt + dot(grad(w), w) - stirring, v) * dx
F += (0.05 * inner(grad(w), grad(v)) - p * div(v) + q * div(w)) * dx

walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
bcs = [fem.dirichletbc(fem.Function(V), dofs, W.sub(0))]
lid = fem.Constant(domain, 0.0)
sliding = ufl.as_vector([ufl.conditional(y > 0.999, 4 * lid * x * (1 - x), 0), 0])

problem = iv.from_ufl(
    F,
    u,
    u_old=u_old,
    time_step=dt,
    bcs=[(bcs[0], sliding)],  # The expression stands for the condition's value.
    name="cavity",
    fields=("w", "p"),
    constants={"lid": lid},
    actuators=[iv.Actuator(name="lid", min=-3, max=3, price=0.1)],
    cost=50 * inner(w, w) * dx,
    noise=iv.Noise(rho=200.0),
    duration=1.5,
)

if __name__ == "__main__":
    iv.train(problem)
