"""A trained policy on disk, and as a function from field to control."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from idvrl_fem.arrays import Floats, Sparse
from idvrl_fem.errors import InputError
from idvrl_fem.learning.descent import group
from idvrl_fem.learning.networks import kind_of
from idvrl_fem.learning.policy import Policy, rebuilt_policy
from idvrl_fem.results.curve import Curve
from idvrl_fem.results.storage import Arrays, read_arrays, write_arrays


class TrainedPolicy(nn.Module):
    """`policy(field, t)` gives the controls. NumPy in gives NumPy out, and tensors give tensors.

    `field` holds nodal values in the order of `nodes`, shaped (..., nodes), or (..., fields, nodes)
    for several fields. It may also be a Firedrake `Function`. `t` is needed if the policy was
    trained with time as an input. A recurrent policy also takes its `memory`, which starts as
    None, and returns (controls, memory).
    """

    _taps: Tensor
    _tap_weights: Tensor

    def __init__(self, policy: Policy, arrays: Arrays, field_shape: tuple[int, ...]) -> None:
        super().__init__()
        self._policy, self._field_shape = policy, field_shape
        self.nodes: Floats | None = arrays.get("nodes")
        self.register_buffer("_taps", torch.tensor(arrays["taps"]))
        self.register_buffer("_tap_weights", torch.tensor(arrays["tap_weights"]))

    def forward(self, field: Any, t: Any = None, memory: Tensor | None = None) -> Any:
        if hasattr(field, "function_space"):
            from idvrl_fem.forms.functions import values_at_nodes

            field = values_at_nodes(field, self.nodes)
        values = self._batch(field, self._field_shape, "field")
        readings = (values.flatten(1)[:, self._taps] * self._tap_weights).sum(dim=-1)
        return self._respond(readings, field, len(self._field_shape), t, memory)

    def from_readings(self, readings: Any, t: Any = None, memory: Tensor | None = None) -> Any:
        """The same from readings, shaped (..., fields, sensors) or (..., fields, *lattice)."""
        shape = tuple(self._policy.mean.shape)
        return self._respond(
            self._batch(readings, shape, "readings"), readings, len(shape), t, memory
        )

    def _batch(self, given: Any, shape: tuple[int, ...], what: str) -> Tensor:
        values = given if isinstance(given, Tensor) else torch.tensor(np.array(given, dtype=float))
        if tuple(values.shape[-len(shape) :]) != shape:
            raise InputError(f"the {what} must have shape {shape}, not {tuple(values.shape)}")
        return values.reshape(-1, *shape).to(self._taps.device)

    def _respond(
        self, readings: Tensor, given: Any, axes: int, t: Any, memory: Tensor | None
    ) -> Any:
        policy, wants_tensor = self._policy, isinstance(given, Tensor)
        if t is None and policy.time_input:
            raise InputError("this policy depends on time: call it as policy(field, t)")
        times = torch.as_tensor(0.0 if t is None else t, device=readings.device).reshape(1)
        *_, controls, memory = policy(readings.reshape(-1, *policy.mean.shape), times, memory)
        batch_shape = (given.shape if wants_tensor else np.shape(given))[:-axes]
        controls = controls.reshape(*batch_shape, controls.shape[-1])
        result = controls if wants_tensor else controls.detach().cpu().double().numpy()
        return (result, memory) if policy.recurrent else result


def save_policy(
    path: Path,
    policy: Policy,
    curve: Curve,
    reading: Sparse,
    field_shape: tuple[int, ...],
    nodes: Floats | None,
) -> None:
    """`reading` takes the flattened field to the policy's observations."""
    lengths = np.diff(reading.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    taps, tap_weights = np.zeros(filled.shape, np.int64), np.zeros(filled.shape)
    taps[filled], tap_weights[filled] = reading.indices, reading.data
    arrays = {f"policy.{name}": value.cpu().numpy() for name, value in policy.state_dict().items()}
    arrays |= {"taps": taps, "tap_weights": tap_weights, **curve.arrays()}
    facts = {key: getattr(policy, key) for key in ("duration", "time_input", "bounded")}
    facts |= {"network": kind_of(policy.network), "field_shape": field_shape}
    write_arrays(path, arrays | ({} if nodes is None else {"nodes": nodes}), facts)


def restore_policy(path: Path, network: nn.Module | None) -> tuple[Policy, Arrays, dict[str, Any]]:
    arrays, facts = read_arrays(path)
    if network is None and facts["network"] == "custom":
        raise InputError(
            f"{path}: this policy uses your own torch module, and a run folder holds no code. "
            "Pass a new instance of it as `network`, in Python"
        )
    saved = group({name: torch.tensor(array) for name, array in arrays.items()}, "policy")
    flags = (facts[key] for key in ("duration", "time_input", "bounded"))
    policy = rebuilt_policy(saved, facts["network"] if network is None else network, *flags)
    return policy, arrays, facts
