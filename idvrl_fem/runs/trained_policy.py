"""A trained policy on disk, and as a function from field to control."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.model.formula import normal
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.networks import kind_of
from idvrl_fem.policy.policy import Policy, rebuilt_policy
from idvrl_fem.policy.weights import TRAINED, group
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import read_arrays, write_arrays
from idvrl_fem.runtime.arrays import Arrays, Floats
from idvrl_fem.runtime.errors import InputError, unknown_name

_HUGE, _BEYOND_TRAINING = 1e30, 1e9


def _largest_input(policy: Policy) -> float:
    """Failed sensors give numbers such as 9.9e37. One would stay in the memory for long."""
    mean, scale = policy.mean.double(), policy.scale.double()
    sizes = [float(mean.abs().max())]
    if not ((scale == 1) | (scale == 0)).all():
        sizes.append(1 / float(scale[scale > 0].min()))
    if (law := policy.linear) is not None and law.projection.any():
        sizes += [float(law.centre.abs().max()), 1 / float(law.projection.abs().max())]
    # If it was never scaled, nothing tells what is usual.
    return min(_HUGE, _BEYOND_TRAINING * max(1.0, *sizes)) if any(sizes) else _HUGE


def _tamed(values: Tensor, largest: float) -> Tensor:
    return torch.where(values.abs() < largest, values, 0.0)


class TrainedPolicy(nn.Module):
    """`policy(field, t)` gives the controls. NumPy in gives NumPy out, and tensors give tensors.

    `field` holds nodal values in the order of `nodes`, shaped (..., nodes), or (..., fields, nodes)
    for several fields. It may also be a UFL `Function`. `t` is needed if the policy was
    trained with time as an input. A recurrent policy also takes its `memory`, which starts as
    None, and returns (controls, memory).
    Set-points are given by name, as in `policy(field, wanted=50.0)`.

    A bad reading gives a warning, leaves the memory as it was, and gives safe controls.
    """

    _taps: Tensor
    _tap_weights: Tensor
    slew: Tensor | None
    safe: Tensor

    def __init__(self, policy: Policy, arrays: Arrays, facts: dict[str, Any]) -> None:
        super().__init__()
        self._policy, self._field_shape = policy, tuple(facts["field_shape"])
        self.nodes: Floats | None = arrays.get("nodes")
        self.period: float | None = facts.get("period")
        self.set_points = {name: tuple(ends) for name, ends in facts.get("set_points", {}).items()}
        self.reading_shape = tuple(policy.mean.shape)
        if self.set_points:
            self.reading_shape = (len(policy.mean) - len(self.set_points), *self.reading_shape[1:])
        for name in ("taps", "tap_weights"):
            self.register_buffer(
                f"_{name}", torch.tensor(arrays[name][: math.prod(self.reading_shape)])
            )
        # Each input's value before the start, and its largest change in a period.
        self.register_buffer("slew", torch.tensor(arrays["slew"]) if "slew" in arrays else None)
        safe = torch.tensor(arrays.get("first", np.zeros(len(policy.offset)))).to(policy.offset)
        self.register_buffer("safe", safe.clamp(*policy.bounds) if policy.bounded else safe, False)
        self.largest_input = _largest_input(policy)

    @property
    def core(self) -> Policy:
        return self._policy

    @property
    def memory_size(self) -> int:
        with torch.no_grad():
            ends = torch.zeros(1, len(self.set_points))
            memory = self.step(torch.zeros(1, *self.reading_shape), ends, torch.zeros(1), None)[1]
        return 0 if memory is None else memory.shape[-1]

    def forward(
        self, field: Any, t: Any = None, memory: Tensor | None = None, **set_points: Any
    ) -> Any:
        if hasattr(field, "function_space"):
            from idvrl_fem.forms.functions import values_at_nodes

            field = values_at_nodes(field, self.nodes)
        values = self._batch(field, self._field_shape, "field")
        readings = (values.flatten(1)[:, self._taps] * self._tap_weights).sum(dim=-1)
        return self._respond(readings, field, len(self._field_shape), t, memory, set_points)

    def from_readings(
        self, readings: Any, t: Any = None, memory: Tensor | None = None, **set_points: Any
    ) -> Any:
        """The same from readings, shaped (..., fields, sensors) or (..., fields, *lattice)."""
        shape = self.reading_shape
        return self._respond(
            self._batch(readings, shape, "readings"), readings, len(shape), t, memory, set_points
        )

    def step(
        self, readings: Tensor, set_points: Tensor | None, t: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """For a batch. With a limit on the rate, the memory ends with the last outputs."""
        is_bad = self.faults(readings, set_points, t)[:, None]
        readings, t = _tamed(readings, self.largest_input), _tamed(t, _HUGE)
        if set_points is not None:
            set_points = _tamed(set_points, self.largest_input)
        controls, new = self._step(readings, set_points, t, memory)
        safe = self.safe
        if new is not None:
            memory = torch.zeros_like(new) if memory is None else memory
            if lacking := new.shape[-1] - memory.shape[-1]:
                memory = functional.pad(memory, (0, lacking))
            new = torch.where(is_bad, memory, new)
            if self.slew is not None:
                safe = self.slew[0] + memory[0, :, -len(safe) :]
        return torch.where(is_bad, safe, controls), new

    def faults(self, readings: Tensor, set_points: Tensor | None, t: Tensor) -> Tensor:
        """For each of a batch, whether an input is not finite, or beyond any real value."""
        inputs = readings.flatten(1)
        if set_points is not None and self.set_points:
            inputs = torch.cat([inputs, set_points.to(inputs)], dim=1)
        return ~((inputs.abs() < self.largest_input).all(dim=1) & (t.abs() < _HUGE))

    def _step(
        self, readings: Tensor, set_points: Tensor | None, t: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if set_points is not None and self.set_points:
            spread = set_points.reshape(*set_points.shape, *[1] * (readings.ndim - 2))
            readings = torch.cat([readings, spread.expand(-1, -1, *readings.shape[2:])], dim=1)
        if self.slew is None:
            return self._policy(readings, t, memory)[-2:]
        (rest, reach), count = self.slew, len(self._policy.offset)
        last = rest if memory is None else rest + memory[0, :, -count:]
        own = memory[..., :-count] if memory is not None and self._policy.recurrent else None
        *_, controls, own = self._policy(readings, t, own)
        controls = controls.clamp(last - reach, last + reach)
        return controls, torch.cat([*([] if own is None else [own]), (controls - rest)[None]], -1)

    def _batch(self, given: Any, shape: tuple[int, ...], what: str) -> Tensor:
        values = given if isinstance(given, Tensor) else torch.tensor(np.array(given, dtype=float))
        if tuple(values.shape[-len(shape) :]) != shape:
            raise InputError(f"the {what} must have shape {shape}, not {tuple(values.shape)}")
        return values.reshape(-1, *shape).to(self._taps.device)

    def _respond(
        self,
        readings: Tensor,
        given: Any,
        axes: int,
        t: Any,
        memory: Tensor | None,
        set_points: dict[str, Any],
    ) -> Any:
        policy, wants_tensor = self._policy, isinstance(given, Tensor)
        if t is None and policy.time_input:
            raise InputError("this policy depends on time: call it as policy(field, t)")
        if policy.time_input and isinstance(t, float | int) and t > 1.001 * policy.duration:
            warnings.warn(beyond_its_time(policy), stacklevel=2)
        own = {normal(name): name for name in self.set_points}
        set_points = {own.get(normal(name), name): it for name, it in set_points.items()}
        for name in set(set_points) - set(self.set_points):
            raise InputError(unknown_name("set-point", name, self.set_points))
        for name in set(self.set_points) - set(set_points):
            raise InputError(f"this policy needs its set-point: call it with {name}=...")
        times = torch.as_tensor(0.0 if t is None else t, device=readings.device).reshape(1)
        batch_shape = (given.shape if wants_tensor else np.shape(given))[:-axes]
        wanted = [
            torch.as_tensor(set_points[it]).to(readings).expand(batch_shape).flatten()
            for it in self.set_points
        ]
        stacked = torch.stack(wanted, dim=1) if wanted else None
        readings = readings.reshape(-1, *self.reading_shape)
        if not torch.compiler.is_compiling() and self.faults(readings, stacked, times).any():
            warnings.warn(
                f"an input of the policy is not finite, or beyond ±{self.largest_input:.3g}. The "
                "memory is left as it was, and the controls are the safe ones",
                RuntimeWarning,
                stacklevel=2,
            )
        controls, memory = self.step(readings, stacked, times, memory)
        controls = controls.reshape(*batch_shape, controls.shape[-1])
        result = controls if wants_tensor else controls.detach().cpu().double().numpy()
        return (result, memory) if policy.recurrent or self.slew is not None else result


def beyond_its_time(policy: Policy) -> str:
    return (
        f"this policy sees the time, and was trained up to t = {policy.duration:g}. Beyond that it "
        "keeps the law of its last step, which need not hold the plant. For a regulator, train "
        "with --no-time-input"
    )


def save_policy(
    path: Path, policy: Policy, curve: Curve, period: float, plant: Plant | None
) -> None:
    """With no plant, it takes the simulator's observations as they are."""
    arrays = {f"policy.{name}": value.cpu().numpy() for name, value in policy.state_dict().items()}
    facts = {key: getattr(policy, key) for key in ("duration", "time_input", "bounded")}
    facts |= {
        "network": kind_of(policy.network),
        "field_shape": policy.mean.shape,
        "period": period,
    }
    reading = sparse.eye_array(policy.mean.numel(), format="csr")
    if plant is not None:
        reading, arrays["nodes"], drive = plant.display.reading, plant.display.nodes, plant.drive
        facts["field_shape"] = plant.display.field_shape
        facts["set_points"] = {it.name: (it.least, it.greatest) for it in plant.ranges if it.seen}
        arrays["first"] = drive.first
        if np.isfinite(drive.reach).any():
            arrays["slew"] = np.array([drive.first, drive.reach.clip(max=1e30)], np.float32)
    lengths = np.diff(reading.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    taps, tap_weights = np.zeros(filled.shape, np.int64), np.zeros(filled.shape)
    taps[filled], tap_weights[filled] = reading.indices, reading.data
    write_arrays(path, arrays | {"taps": taps, "tap_weights": tap_weights, **curve.arrays()}, facts)


def restore_policy(path: Path, network: nn.Module | None) -> tuple[Policy, Arrays, dict[str, Any]]:
    arrays, facts = read_arrays(path)
    if network is None and facts["network"] == "custom":
        raise InputError(
            f"{path}: this policy uses your own torch module, and a run folder holds no code. "
            "Pass a new instance of it as `network`, in Python"
        )
    if not (arrays["policy.softness"] > 0).all():  # For files that have no checksum.
        raise InputError(f"{path}: the file is damaged (part of it is zeros)")
    saved = group({name: torch.tensor(array) for name, array in arrays.items()}, "policy")
    flags = (facts[key] for key in ("duration", "time_input", "bounded"))
    policy = rebuilt_policy(saved, facts["network"] if network is None else network, *flags)
    if network is not None:
        TRAINED.add(network)
    return policy, arrays, facts
