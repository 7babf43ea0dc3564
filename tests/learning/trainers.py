"""Small trainers with each kind of network."""

import torch
from torch.nn.utils import parameters_to_vector

import idvrl_fem as iv
from problems.heat2d import problem as heat2d
from tests.helpers import rod, trainer_of


def stirred(trainer):
    """Parts near zero would hide mistakes in the others."""
    torch.manual_seed(0)
    with torch.no_grad():
        for part in trainer.policy.parameters():
            part += 0.02 * torch.randn_like(part)
        if not trainer.policy.mixing.any():
            trainer.policy.mixing += torch.randn_like(trainer.policy.mixing)
    return trainer


def gradient_of(policy):
    return parameters_to_vector(
        torch.zeros_like(part) if part.grad is None else part.grad
        for part in policy.network.parameters()
    )


def small_plate(**changes):
    return heat2d.replace(mesh=iv.box(size=[0.25, 0.25], points=12), duration=0.06, **changes)


BOUNDED = [
    iv.Actuator(center=0.3, width=0.1, min=0, max=8),
    iv.Actuator(center=0.7, width=0.1, max=5),
]
NETWORKS = {
    "fnn": lambda **more: trainer_of(
        rod(sensors={"lattice": 7}), time_input=True, rollouts=37, **more
    ),
    "no linear law": lambda: trainer_of(rod(), update="kl"),
    "bounded": lambda: trainer_of(rod(actuators=BOUNDED)),
    "rnn": lambda: trainer_of(rod(actuators=BOUNDED), policy="rnn", time_input=True),
    "cnn": lambda: trainer_of(small_plate(), engine="skfem", time_input=True, rollouts=6),
    "odd cnn": lambda **more: trainer_of(
        small_plate(sensors={"lattice": (19, 26)}), engine="skfem", rollouts=34, **more
    ),
}
