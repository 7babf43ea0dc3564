"""What made the stored runs that hold no code. It uses only the public API, and never changes."""

import numpy as np
import torch

import idvrl_fem as iv

TASK = {
    "duration": 0.2,
    "time_step": 0.05,
    "targets": [iv.Target(lower=0.4, upper=0.6, value=1.0, weight=200.0)],
    "sensors": iv.Sensors(lattice=5),
    "noise": iv.Noise(rho=100.0),
}


def network():
    layers = torch.nn.Linear(5, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
    return torch.nn.Sequential(torch.nn.Flatten(), *layers)


class Pendulum:
    steps, time_step, gram, observation_shape = 10, 0.1, np.eye(1), (2,)
    bounds = np.array([[-2.0], [2.0]])

    def reset(self, seed, rollouts):
        self.rng = np.random.default_rng([seed, rollouts.start])
        self.state = 1 + 0.1 * self.rng.normal(size=(len(rollouts), 2))
        return self.state

    def step(self, control):
        angle, speed = self.state.T
        speed = speed + 0.1 * (control[:, 0] - np.sin(angle) + self.rng.normal(size=len(angle)))
        self.state = np.column_stack([angle + 0.1 * speed, speed])
        return self.state, self.state[:, 0] ** 2


def form(is_linear):
    from firedrake import Function, FunctionSpace, TestFunction, TrialFunction, UnitIntervalMesh
    from irksome import Dt
    from ufl import SpatialCoordinate, dx

    space = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    v, parts = TestFunction(space), TASK | {"actuators": [SpatialCoordinate(space.mesh())[0]]}
    if is_linear:
        return iv.from_firedrake(space, TrialFunction(space).dx(0) * v.dx(0) * dx, **parts)
    u = Function(space)
    return iv.from_ufl((Dt(u) * v + (1 + u**2) * u.dx(0) * v.dx(0)) * dx, u, **parts)
