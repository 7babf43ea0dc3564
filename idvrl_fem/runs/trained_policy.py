"""A trained policy on disk, and as a function from field to control."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from idvrl_fem.model.formula import normal
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.networks import kind_of
from idvrl_fem.policy.policy import Policy, rebuilt_policy
from idvrl_fem.policy.service import HUGE, Service, Stepped
from idvrl_fem.policy.weights import TRAINED, group
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import read_arrays, write_arrays
from idvrl_fem.runtime.arrays import Arrays, Floats
from idvrl_fem.runtime.errors import InputError, unknown_name

_MOST_NAMED = 200


class TrainedPolicy(nn.Module):
    """`policy(field, t)` gives the controls. NumPy in gives NumPy out, and tensors give tensors.

    `field` holds nodal values in the order of `nodes`, shaped (..., nodes), or (..., fields, nodes)
    for several fields. It may also be a UFL `Function`. `t` is needed if the policy was
    trained with time as an input. A recurrent policy also takes its `memory`, which starts as
    None, and returns (controls, memory).
    Set-points are given by name, as in `policy(field, wanted=50.0)`.

    A bad reading gives a warning, leaves the policy's memory as it was, and gives safe controls.
    """

    _taps: Tensor
    _tap_weights: Tensor

    def __init__(self, policy: Policy, arrays: Arrays, facts: dict[str, Any]) -> None:
        super().__init__()
        self._policy, self._field_shape = policy, tuple(facts["field_shape"])
        self.nodes: Floats | None = arrays.get("nodes")
        self.reading_names: list[str] = facts.get("readings", [])
        self.period: float | None = facts.get("period")
        self.set_points = {name: tuple(ends) for name, ends in facts.get("set_points", {}).items()}
        self.reading_shape = tuple(policy.mean.shape)
        if self.set_points:
            self.reading_shape = (len(policy.mean) - len(self.set_points), *self.reading_shape[1:])
        for name in ("taps", "tap_weights"):
            self.register_buffer(
                f"_{name}", torch.tensor(arrays[name][: math.prod(self.reading_shape)])
            )
        self.service = _service_of(policy, self.period, arrays, math.prod(self.reading_shape))
        # Runs that were saved without `safe` keep the memory that they always had.
        self._kept = self.service.count * self.service.limits_rate
        if "safe" in arrays and (policy.recurrent or self._kept):
            self._kept = self.service.full

    @property
    def core(self) -> Policy:
        return self._policy

    @property
    def memory_size(self) -> int:
        return self.state_size(self._kept)

    @property
    def holds(self) -> bool:
        """Whether its memory has the last controls."""
        return bool(self._kept)

    def state_size(self, kept: int) -> int:
        """With so much of what the service keeps."""
        with torch.no_grad():
            memory = self._policy(self._policy.mean[None], self._policy.mean.new_zeros(1)).memory
        return kept + (0 if memory is None else memory.shape[-1])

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
    ) -> Stepped:
        """For a batch."""
        return Stepped(*self.service(readings, set_points, t, memory, self._kept))

    def in_service(self) -> "Controller":
        """A controller that keeps its own state, as the exported C does."""
        return Controller(self)

    def _batch(self, given: Any, shape: tuple[int, ...], what: str) -> Tensor:
        values = given if isinstance(given, Tensor) else torch.tensor(np.array(given, dtype=float))
        if tuple(values.shape[-len(shape) :]) != shape:
            raise InputError(f"the {what} must have shape {shape}, not {tuple(values.shape)}")
        return values.reshape(-1, *shape).to(self._taps.device)

    def inputs(
        self, t: Any, set_points: dict[str, Any], like: Tensor, batch_shape: Any = ()
    ) -> tuple[Tensor | None, Tensor]:
        """The set-points and the time, checked."""
        policy = self._policy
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
        wanted = [
            torch.as_tensor(set_points[it]).to(like).expand(batch_shape).flatten()
            for it in self.set_points
        ]
        times = torch.as_tensor(0.0 if t is None else t, device=like.device).reshape(1)
        return torch.stack(wanted, dim=1) if wanted else None, times

    def _respond(
        self,
        readings: Tensor,
        given: Any,
        axes: int,
        t: Any,
        memory: Tensor | None,
        set_points: dict[str, Any],
    ) -> Any:
        wants_tensor = isinstance(given, Tensor)
        batch_shape = (given.shape if wants_tensor else np.shape(given))[:-axes]
        readings = readings.reshape(-1, *self.reading_shape)
        others = self.inputs(t, set_points, readings, batch_shape)
        controls, memory, faults = self.step(readings, *others, memory)
        if not torch.compiler.is_compiling() and faults.any():
            warnings.warn(
                "an input of the policy is not finite, or at or beyond the end of its range. The "
                "policy's memory is left as it was, and the controls are the safe ones",
                RuntimeWarning,
                stacklevel=2,
            )
        controls = controls.reshape(*batch_shape, controls.shape[-1])
        result = controls if wants_tensor else controls.detach().cpu().double().numpy()
        return result if memory is None else (result, memory)


class Controller:
    """Call `step` or `track` once a period. `fault` tells whether the last inputs were bad."""

    def __init__(self, policy: TrainedPolicy) -> None:
        self._policy = policy
        self.reset()

    def reset(self) -> None:
        self._state: Tensor | None = None
        self.fault = False

    def step(self, readings: Any, t: float | None = None, /, **set_points: float) -> Floats:
        """The controls, for the readings in the order of the exported description."""
        return self._advance(readings, None, t, set_points)

    def track(
        self, readings: Any, applied: Any, t: float | None = None, /, **set_points: float
    ) -> None:
        """Follow the plant while someone else drives it. The next step begins at `applied`."""
        self._advance(readings, applied, t, set_points)

    @torch.no_grad()
    def _advance(self, readings: Any, applied: Any, t: Any, set_points: dict[str, Any]) -> Floats:
        policy, service = self._policy, self._policy.service
        if t is None and "t" in set_points:  # No set-point has that name.
            t = set_points.pop("t")

        def batch(given: Any, shape: tuple[int, ...], what: str) -> Tensor:
            if np.size(given) != math.prod(shape):
                raise InputError(f"give {math.prod(shape)} {what}, not {np.size(given)}")
            return torch.tensor(np.array(given, dtype=float)).reshape(1, *shape).to(service.first)

        seen, manual = batch(readings, policy.reading_shape, "readings"), list[Tensor]()
        if applied is not None:
            own = batch(applied, (service.count,), "controls")
            manual = [own, torch.ones(1, 1, dtype=torch.bool, device=own.device)]
        inputs = policy.inputs(t, set_points, seen)
        controls, self._state, fault = service(seen, *inputs, self._state, service.full, *manual)
        self.fault = bool(fault)
        return np.asarray(controls[0].cpu().double().numpy())


def _service_of(policy: Policy, period: float | None, arrays: Arrays, readings: int) -> Service:
    """Earlier releases saved less."""
    count = len(policy.offset)
    first, reach = arrays.get("slew", (arrays.get("first", np.zeros(count)), np.full(count, HUGE)))
    rails = arrays.get("rails", np.outer([-HUGE, HUGE], np.ones(readings)))[:, :readings]
    parts = first, reach, rails, arrays.get("safe", np.full(count, np.nan))
    first, *others = (torch.tensor(it).to(policy.offset) for it in parts)
    is_clamped = policy.bounded and "slew" not in arrays
    return Service(policy, period, first.clamp(*policy.bounds) if is_clamped else first, *others)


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
        arrays["safe"] = np.full(drive.count, np.nan) if drive.safe is None else drive.safe
        if plant.readings.rails is not None:
            arrays["rails"] = plant.readings.rails
        names = plant.readings.names() if plant.readings.are_sensors else []
        facts["readings"] = names[:_MOST_NAMED]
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
