"""Dataclasses of arrays and numbers, to a checkpoint's tensors and back."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor


def blank() -> Any:
    """The default of a field whose array gets its shape later."""
    return dataclasses.field(default_factory=lambda: np.zeros(0))


def flattened(state: Any, name: str) -> dict[str, Tensor]:
    if not dataclasses.is_dataclass(state):
        return {name: torch.from_numpy(np.array(state, order="C"))}
    tensors: dict[str, Tensor] = {}
    for field in dataclasses.fields(state):
        tensors |= flattened(getattr(state, field.name), f"{name}.{field.name}")
    return tensors


def refill(state: Any, name: str, tensors: dict[str, Tensor]) -> None:
    for field in dataclasses.fields(state):
        key, old = f"{name}.{field.name}", getattr(state, field.name)
        if dataclasses.is_dataclass(old):
            refill(old, key, tensors)
        elif key in tensors:  # What an earlier release did not save keeps its default.
            saved = tensors[key]
            setattr(state, field.name, saved.numpy().copy() if saved.ndim else saved.item())
