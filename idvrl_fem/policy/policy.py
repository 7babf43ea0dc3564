"""A linear law and a network, with the scalings that let the network work in numbers of size 1."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.policy.linear_law import LinearLaw
from idvrl_fem.policy.networks import Rnn, clock_features, make_network
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


class Response(NamedTuple):
    """`inputs` are the network's, and `wanted` is the control before its bounds."""

    inputs: Tensor
    components: Tensor | None
    wanted: Tensor
    controls: Tensor
    memory: Tensor | None


@contextmanager
def _differentiable(layers: list[nn.RNNBase]) -> Iterator[None]:
    """cuDNN has a backward pass only for layers in training mode. They must still drop nothing."""
    before = [(layer.training, layer.dropout) for layer in layers]
    for layer in layers:
        layer.training, layer.dropout = True, 0.0
    try:
        yield
    finally:
        for layer, (training, dropout) in zip(layers, before, strict=True):
            layer.training, layer.dropout = training, dropout


class Policy(nn.Module):
    """control = bound(offset + linear(observation) + network(standardized observation) @ mixing).

    The buffers start neutral. The trainer sets them, or a saved policy does. Policies of the
    paper's updates, and all of format 1, have no linear law.
    """

    mean: Tensor
    scale: Tensor
    offset: Tensor
    mixing: Tensor
    bounds: Tensor
    softness: Tensor

    def __init__(
        self,
        network: nn.Module,
        linear: LinearLaw | None,
        shape: tuple[int, ...],
        actuators: int,
        duration: float,
        time_input: bool,
        bounded: bool,
    ) -> None:
        super().__init__()
        self.network, self.linear, self.duration = network, linear, duration
        self.time_input, self.bounded = time_input, bounded
        self.reads_memory = isinstance(network, Rnn)
        self._network_remembers = bool(getattr(network, "recurrent", False))
        self._recurrent_layers = [it for it in network.modules() if isinstance(it, nn.RNNBase)]
        self.law_remembers = linear is not None and linear.memory_size > 0
        self.recurrent = self.law_remembers or self._network_remembers
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape))
        self.register_buffer("offset", torch.zeros(actuators))
        self.register_buffer("mixing", torch.eye(actuators))
        self.register_buffer("bounds", torch.zeros(2, actuators))
        self.register_buffer("softness", torch.ones(actuators))

    def forward(
        self,
        observation: Tensor,
        time: Tensor,
        memory: Tensor | None = None,
        exploration: Any = 0.0,
        after_bounds: bool = False,
    ) -> Response:
        """One step, for observations shaped (rollouts, ...).

        The `exploration` is added to the wanted control, or `after_bounds` to the bounded one.
        """
        inputs, components = observation, None
        wanted = self.offset + (0.0 if after_bounds else exploration)
        if self.linear is not None:
            components = self.linear.components(observation)
            features = self.linear.features(components, memory if self.law_remembers else None)
            wanted = wanted + self.linear(features, time)
            inputs = features if self.reads_memory else observation
        outputs, memory = self.outputs(inputs[None], time.reshape(1), memory)
        wanted = wanted + outputs[0] @ self.mixing
        controls = self.bound(wanted)
        if after_bounds:
            controls = controls + exploration
            controls = controls.clamp(*self.bounds) if self.bounded else controls
        if self.linear is not None and self.law_remembers:
            memory = self.linear.remember(features, controls)
        return Response(inputs, components, wanted, controls, memory)

    def outputs(
        self, inputs: Tensor, times: Tensor, memory: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The network's, for inputs shaped (steps, rollouts, ...), and its own new memory."""
        inputs = self.standardized(inputs)
        clock = (
            [self.clock(times)[:, None].expand(*inputs.shape[:2], -1)] if self.time_input else []
        )
        with _differentiable(self._recurrent_layers if torch.is_grad_enabled() else []):
            if self._network_remembers:
                outputs, memory = self.network(inputs, memory, *clock)
                return outputs, memory
            outputs = self.network(*(part.flatten(0, 1) for part in (inputs, *clock)))
        return outputs.unflatten(0, inputs.shape[:2]), None

    @property
    def uses_network(self) -> bool:
        return bool(self.mixing.any())

    def load_saved(self, tensors: dict[str, Tensor]) -> None:
        try:
            self.load_state_dict(tensors)
        except RuntimeError as error:
            raise InputError(f"the saved policy does not fit this network: {error}") from None

    def input_scaling(self) -> tuple[Tensor, Tensor]:
        owner: Any = self.network if self.reads_memory else self
        return owner.mean, owner.scale

    def standardized(self, inputs: Tensor) -> Tensor:
        mean, scale = self.input_scaling()
        return ((inputs - mean) * scale).to(mean.dtype)

    def clock(self, times: Tensor) -> Tensor:
        return clock_features(times.to(self.mean.dtype) / self.duration)

    def clamp_to(self, bounds: Floats) -> None:
        """With sharp corners."""
        self.bounds.copy_(torch.tensor(bounds.clip(-1e30, 1e30)))
        self.softness.copy_(torch.tensor(1e-6 * np.minimum(np.ptp(bounds, axis=0), 1.0)))

    def bound(self, wanted: Tensor) -> Tensor:
        """A clamp with rounded corners, so that a control near its bound still has a gradient."""
        if not self.bounded:
            return wanted
        least, greatest = self.bounds
        below, above = (least - wanted) / self.softness, (wanted - greatest) / self.softness
        rounding = functional.softplus(-below.abs()) - functional.softplus(-above.abs())
        return (wanted.clamp(least, greatest) + self.softness * rounding).clamp(least, greatest)

    def wanted_for(self, controls: Floats) -> Floats:
        """What must be wanted, for the rounded clamp to give nearly these controls."""
        if not self.bounded:
            return controls
        bounds, softness = self.bounds.cpu().numpy(), self.softness.cpu().numpy()
        rooms = (np.abs(controls - bounds[:, None]) / softness).clip(min=0.01)
        shifts = softness * np.log(-np.expm1(-rooms))
        return np.asarray(controls + shifts[0] - shifts[1])

    def bound_slope(self, wanted: Floats) -> Floats:
        if not self.bounded:
            return np.ones_like(wanted)
        (least, greatest), softness = self.bounds.cpu().numpy(), self.softness.cpu().numpy()
        return np.asarray(
            expit((wanted - least) / softness) - expit((wanted - greatest) / softness)
        )


def feature_count(linear: LinearLaw | None) -> int:
    return 0 if linear is None else int(linear.width)


def rebuilt_policy(
    saved: dict[str, Tensor], network: nn.Module | str, duration: float, *flags: bool
) -> Policy:
    """From a policy's tensors, and its network or the kind of that. `flags` are `Policy`'s."""
    shape, actuators = tuple(saved["mean"].shape), len(saved["offset"])
    linear = None
    if path := {name[7:]: saved[name] for name in saved if name.startswith("linear.")}:
        linear = LinearLaw(**path)
    if isinstance(network, str):
        network = make_network(network, shape, actuators, 0, feature_count(linear))
    policy = Policy(network, linear, shape, actuators, duration, *flags)
    policy.load_saved(saved)
    return policy.to("cpu", torch.float32).eval()
