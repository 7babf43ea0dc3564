"""Adam's steps for a network, on the gradient that all ranks have left in it."""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from idvrl_fem.policy.weights import group, pieces_of
from idvrl_fem.runtime.ranks import Ranks


class Adam:
    """Unless it is `plain`, it has a shorter memory, and takes only the gradient's direction."""

    def __init__(self, network: nn.Module, ranks: Ranks, plain: bool = False) -> None:
        self.parameters = [part for part in network.parameters() if part.requires_grad]
        self._adam = torch.optim.Adam(
            self.parameters, betas=(0.9, 0.999 if plain else 0.99), fused=True
        )
        self._ranks, self._is_plain = ranks, plain

    def clear_gradient(self) -> None:
        self._adam.zero_grad()

    def join_gradient(self) -> bool:
        """Sum it over the ranks, and say whether it is finite."""
        gradient = parameters_to_vector(
            torch.zeros_like(part) if part.grad is None else part.grad for part in self.parameters
        )
        gradient = self._ranks.total(gradient.double())
        size = float(gradient.norm())
        # Only the direction counts, so that one wild batch cannot swamp Adam's running moments.
        for part, piece in pieces_of(
            self.parameters, gradient / (1.0 if self._is_plain else size or 1.0)
        ):
            part.grad = piece
        return math.isfinite(size)

    def step(self, rate: float) -> None:
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()

    def forget(self) -> None:
        self._adam.state.clear()

    def checkpoint(self) -> dict[str, Tensor]:
        return {
            f"adam.{index}.{name}": value
            for index, moments in self._adam.state_dict()["state"].items()
            for name, value in moments.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        saved = group(tensors, "adam")
        moments = {index: group(saved, str(index)) for index in range(len(self.parameters))}
        state = {index: own for index, own in moments.items() if own}
        self._adam.load_state_dict(self._adam.state_dict() | {"state": state})
