"""What a job needs of a learner, and the choice between the two."""

from contextlib import AbstractContextManager
from typing import Protocol

import torch
from torch import Tensor, nn

from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.idvrl.aided import AidedTrainer
from idvrl_fem.learning.idvrl.algorithm import PrintedTrainer
from idvrl_fem.learning.journal import Journal, Outcome
from idvrl_fem.learning.paired.placement.protocols import MovableParts
from idvrl_fem.learning.paired.placement.search import PlacementSearch
from idvrl_fem.learning.paired.trainer import Finer, PairedTrainer
from idvrl_fem.learning.paired.warm_start import Earlier
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.passes import Pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.weights import group
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.ranks import Ranks


class Trainer(Protocol):
    """`history` holds the objective of each iteration's rollouts, before its update."""

    policy: Policy
    settings: LearnerSettings
    driver: Pass
    history: list[float]
    placement: PlacementSearch | None

    @property
    def simulator(self) -> Simulator: ...

    @property
    def standing(self) -> list[float]:
        """After each iteration, the best policy's objective on one fixed batch. May be empty."""

    @property
    def finished(self) -> bool: ...

    def step(self) -> float:
        """One iteration. If it raises `DivergenceError`, the policy is the last good one."""

    def at_its_best(self) -> AbstractContextManager[None]:
        """Within this context, the policy is the best that has been validated."""

    def conclude(self) -> Outcome:
        """Leave the best policy.

        Raises `DivergenceError` if even that policy lets most rollouts blow up.
        """

    def checkpoint(self) -> dict[str, Tensor]:
        """Everything but the policy that the next iteration depends on."""


def make_trainer(
    simulator: Simulator,
    settings: LearnerSettings,
    ranks: Ranks,
    network: nn.Module | None = None,
    device: torch.device | str = "cpu",
    checkpoint: dict[str, Tensor] | None = None,
    movable: MovableParts | None = None,
    finer: Finer | None = None,
    journal: Journal | None = None,
    earlier: Earlier | None = None,
) -> Trainer:
    """A resumed run keeps the learner that began it, which its policy tells."""
    saved = None if checkpoint is None else group(checkpoint, "policy")
    policy = make_policy(simulator, settings, network, saved)
    ranks.make_equal(policy.network)
    policy.to(device)
    journal = journal or Journal(ranks)
    if checkpoint is None:
        journal.enter("probing")
    if policy.linear is not None:
        return PairedTrainer(
            simulator, policy, settings, ranks, journal, checkpoint, movable, finer, earlier
        )
    if movable:
        raise InputError(
            "movable parts need the default --update and --inner-product, without --as-printed"
        )
    kind = PrintedTrainer if settings.as_printed else AidedTrainer
    trainer = kind(simulator, policy, settings, ranks, checkpoint)
    journal.enter("idvrl")
    return trainer


def checkpoint_of(trainer: Trainer) -> dict[str, Tensor]:
    tensors = trainer.policy.state_dict()
    return {f"policy.{name}": value for name, value in tensors.items()} | trainer.checkpoint()
