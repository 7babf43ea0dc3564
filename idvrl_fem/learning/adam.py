"""Adam's steps for a network, on the gradient that all ranks have left in it."""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector
from torch.optim.adam import adam

from idvrl_fem.policy.weights import group, pieces_of
from idvrl_fem.runtime.ranks import Ranks

_MOMENTS = "exp_avg", "exp_avg_sq", "step"


class Adam:
    """Unless it is `plain`, it has a shorter memory, and takes only the gradient's direction.

    It calls torch's function, because torch's class spends two seconds on importing a compiler.
    """

    def __init__(self, network: nn.Module, ranks: Ranks, plain: bool = False) -> None:
        self.parameters = [part for part in network.parameters() if part.requires_grad]
        self._ranks, self._is_plain = ranks, plain
        self.forget()

    def clear_gradient(self) -> None:
        for part in self.parameters:
            part.grad = None

    def _gradients(self) -> list[Tensor]:
        return [torch.zeros_like(it) if it.grad is None else it.grad for it in self.parameters]

    def join_gradient(self) -> bool:
        """Sum it over the ranks, and say whether it is finite."""
        gradient = self._ranks.total(parameters_to_vector(self._gradients()).double())
        size = float(gradient.norm())
        # Only the direction counts, so that one wild batch cannot swamp Adam's running moments.
        for part, piece in pieces_of(
            self.parameters, gradient / (1.0 if self._is_plain else size or 1.0)
        ):
            part.grad = piece
        return math.isfinite(size)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        means, squares, steps = self._moments
        adam(
            [*self.parameters],
            self._gradients(),
            means,
            squares,
            [],
            steps,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999 if self._is_plain else 0.99,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )

    def forget(self) -> None:
        self._moments = [[torch.zeros_like(it) for it in self.parameters] for _ in range(2)]
        self._moments.append([it.new_zeros((), dtype=torch.float32) for it in self.parameters])

    def checkpoint(self) -> dict[str, Tensor]:
        return {
            f"adam.{index}.{name}": value
            for name, values in zip(_MOMENTS, self._moments, strict=True)
            for index, value in enumerate(values)
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        own = group(self.checkpoint(), "adam")
        for name, value in group(tensors, "adam").items():
            own[name].copy_(value)
