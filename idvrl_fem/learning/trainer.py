"""What a job needs of a learner, and the choice between the two."""

from typing import Protocol

import torch
from torch import Tensor, nn

from idvrl_fem.errors import InputError
from idvrl_fem.learning.compiled_pass import Pass
from idvrl_fem.learning.descent import group
from idvrl_fem.learning.path_trainer import PathTrainer
from idvrl_fem.learning.placing import Placing
from idvrl_fem.learning.policy import Policy, make_policy
from idvrl_fem.learning.protocol import Simulator, Sites
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.twin_trainer import Finer, TwinTrainer
from idvrl_fem.model.settings import Training


class Trainer(Protocol):
    """`history` holds the objective of each iteration's rollouts, before its update."""

    policy: Policy
    settings: Training
    driver: Pass
    history: list[float]
    placing: Placing | None

    @property
    def simulator(self) -> Simulator: ...

    @property
    def standing(self) -> list[float]:
        """After each iteration, the best policy's objective on one fixed batch. May be empty."""

    @property
    def finished(self) -> bool: ...

    def step(self) -> float:
        """One iteration. If it raises `DivergenceError`, the policy is the last good one."""

    def conclude(self) -> float:
        """Leave the best policy. Returns the share of the objective that it gained of late.

        Raises `DivergenceError` if even that policy lets most rollouts blow up.
        """

    def checkpoint(self) -> dict[str, Tensor]:
        """Everything but the policy that the next iteration depends on."""


def make_trainer(
    simulator: Simulator,
    settings: Training,
    team: Team,
    network: nn.Module | None = None,
    device: torch.device | str = "cpu",
    checkpoint: dict[str, Tensor] | None = None,
    sites: Sites | None = None,
    finer: Finer | None = None,
) -> Trainer:
    """A resumed run keeps the learner that began it, which its policy tells."""
    saved = None if checkpoint is None else group(checkpoint, "policy")
    policy = make_policy(simulator, settings, network, saved)
    team.make_equal(policy.network)
    policy.to(device)
    if policy.linear is not None:
        return TwinTrainer(simulator, policy, settings, team, checkpoint, sites, finer)
    if sites:
        raise InputError("movable parts need the default --update and --inner-product")
    return PathTrainer(simulator, policy, settings, team, checkpoint)


def checkpoint_of(trainer: Trainer) -> dict[str, Tensor]:
    tensors = trainer.policy.state_dict()
    return {f"policy.{name}": value for name, value in tensors.items()} | trainer.checkpoint()
