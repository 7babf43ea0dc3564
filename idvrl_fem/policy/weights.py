"""A network's weights as one vector, and groups of named tensors."""

from collections.abc import Iterator, Sequence
from weakref import WeakSet

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

# The users' networks that hold a run's weights.
TRAINED: WeakSet[torch.nn.Module] = WeakSet()


def weights_of(parameters: Sequence[Tensor]) -> Tensor:
    return parameters_to_vector(parameters).detach()


def pieces_of(parameters: Sequence[Tensor], vector: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    pieces = vector.split([part.numel() for part in parameters])
    for part, piece in zip(parameters, pieces, strict=True):
        yield part, piece.reshape(part.shape).to(part)


@torch.no_grad()
def set_weights(parameters: Sequence[Tensor], vector: Tensor) -> None:
    for part, piece in pieces_of(parameters, vector):
        part.copy_(piece)


def group(tensors: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """The entries `name.KEY`, by their KEY."""
    return {key[len(name) + 1 :]: tensors[key] for key in tensors if key.startswith(name + ".")}
