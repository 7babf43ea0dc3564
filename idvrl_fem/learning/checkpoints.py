"""Dataclasses of arrays and numbers, to a checkpoint's tensors and back."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Fields whose keys in a checkpoint are spelled otherwise.
_STORED_AS = {"identified": "critic", "validation": "judged"}


def _key(name: str, field: dataclasses.Field[Any]) -> str:
    return f"{name}.{_STORED_AS.get(field.name, field.name)}"


def blank() -> Any:
    """The default of a field whose array gets its shape later."""
    return dataclasses.field(default_factory=lambda: np.zeros(0))


def flattened(state: Any, name: str) -> dict[str, Tensor]:
    if not dataclasses.is_dataclass(state):
        return {name: torch.from_numpy(np.array(state, order="C"))}
    tensors: dict[str, Tensor] = {}
    for field in dataclasses.fields(state):
        tensors |= flattened(getattr(state, field.name), _key(name, field))
    return tensors


def refill(state: Any, name: str, tensors: dict[str, Tensor]) -> None:
    for field in dataclasses.fields(state):
        key, old = _key(name, field), getattr(state, field.name)
        if dataclasses.is_dataclass(old):
            refill(old, key, tensors)
        elif key in tensors:  # What an earlier release did not save keeps its default.
            saved = tensors[key]
            setattr(state, field.name, saved.numpy().copy() if saved.ndim else saved.item())
