"""The trainer that one would write first for a 1D task: batched PyTorch with dense matrices."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from idvrl_fem import Problem
from idvrl_fem.plant.plant import Plant

Tensor = torch.Tensor


def plain_iteration(problem: Problem, plant: Plant) -> Callable[[], float]:
    """One `kl` iteration on finite differences, in float32, with a precomputed dense inverse.

    The matrices come from `plant`, so that both trainers solve the same problem.
    """
    display = plant.display
    dt, rho, rollouts = problem.time_step, problem.noise.rho, problem.training.rollouts
    spacing = float(problem.mesh.extent[0]) / (len(display.nodes) - 1)

    def dense(matrix: object) -> Tensor:
        return torch.tensor(matrix.toarray() if hasattr(matrix, "toarray") else matrix).float()

    extension = display.extension.toarray()
    implicit = plant.step_matrix.toarray()
    inverse = dense(extension @ np.linalg.solve(implicit, extension.T))
    mass, fixed = dense(plant.channels[0].mass.diagonal()), dense(display.fixed)
    constant = dense(extension @ np.linalg.solve(implicit, dt * plant.dynamics.load)) + fixed
    channels = [
        (
            torch.tensor((extension @ part.testing).argmax(axis=0)),
            dense(part.mass.diagonal()),
            dense(part.profiles),
        )
        for part in plant.channels
    ]
    gram, start = (
        dense(plant.drive.effort),
        dense(display.nodal_values(plant.start.state[:, None])[0, :, 0]),
    )
    weight, desired = torch.zeros(2, len(mass))
    for target in plant.cost.targets:
        weight[target.nodes] = dense(dt * target.weight * target.mass.diagonal())
        desired[target.nodes] = dense(target.desired(0.0))
    nonlinear = {
        "burgers": lambda x: -x * torch.gradient(x, spacing=spacing, dim=1)[0],
        "nagumo": lambda x: x * (1 - x) * (x + 0.5),
    }.get(problem.equation.type_name)
    policy = nn.Sequential(
        nn.Linear(len(mass), 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, len(gram))
    )
    optimizer = torch.optim.Adam(policy.parameters(), 1e-3)

    def iteration() -> float:
        x = start.expand(rollouts, -1)
        state_cost = noise_product = policy_product = torch.zeros(rollouts)
        for _ in range(problem.steps):
            u = policy(x)
            with torch.no_grad():
                right = mass * (x + dt * nonlinear(x) if nonlinear else x)
                xi = torch.zeros_like(u)
                for places, weights, profiles in channels:
                    b = torch.randn(rollouts, len(weights)) * torch.sqrt(dt * weights)
                    load = dt * weights * (u @ profiles) + b / math.sqrt(rho)
                    right = (
                        right + load
                        if len(places) == len(mass)
                        else right.index_add(1, places, load)
                    )
                    xi += b @ profiles.T
                x = right @ inverse.T + constant
                state_cost = state_cost + (x - desired) ** 2 @ weight
                policy_product = policy_product + dt * ((u @ gram) * u).sum(dim=1)
            noise_product = noise_product + (u * xi).sum(dim=1)
        total = state_cost + noise_product.detach() / math.sqrt(rho) + policy_product / 2
        optimizer.zero_grad()
        (-math.sqrt(rho) * torch.softmax(-rho * total, dim=0) @ noise_product).backward()
        optimizer.step()
        return float((state_cost + policy_product / 2).mean())

    return iteration
