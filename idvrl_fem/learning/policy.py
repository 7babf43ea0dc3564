"""A network, with the scalings that let it work in numbers of size 1."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.errors import InputError
from idvrl_fem.learning.networks import clock_features


class Policy(nn.Module):
    """control = bound(offset + network((observation − mean) · scale) @ mixing).

    The buffers start neutral. `calibrate` sets them, or a saved policy does.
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
        shape: tuple[int, ...],
        actuators: int,
        duration: float,
        time_input: bool,
        bounded: bool,
    ) -> None:
        super().__init__()
        self.network, self.duration = network, duration
        self.time_input, self.bounded = time_input, bounded
        self.recurrent = bool(getattr(network, "recurrent", False))
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape))
        self.register_buffer("offset", torch.zeros(actuators))
        self.register_buffer("mixing", torch.eye(actuators))
        self.register_buffer("bounds", torch.zeros(2, actuators))
        self.register_buffer("softness", torch.ones(actuators))

    def forward(
        self, observations: Tensor, times: Tensor, memory: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """From observations shaped (steps, rollouts, ...) to controls, and the new memory."""
        inputs = self.standardized(observations)
        clock = (
            [self.clock(times)[:, None].expand(*inputs.shape[:2], -1)] if self.time_input else []
        )
        if self.recurrent:
            outputs, memory = self.network(inputs, memory, *clock)
        else:
            outputs = self.network(*(part.flatten(0, 1) for part in (inputs, *clock)))
            outputs = outputs.unflatten(0, inputs.shape[:2])
        return self.controls(outputs), memory

    def load_saved(self, tensors: dict[str, Tensor]) -> None:
        try:
            self.load_state_dict(tensors)
        except RuntimeError as error:
            raise InputError(f"the saved policy does not fit this network: {error}") from None

    def standardized(self, observations: Tensor) -> Tensor:
        return ((observations - self.mean) * self.scale).to(self.mean.dtype)

    def clock(self, times: Tensor) -> Tensor:
        return clock_features(times.to(self.mean.dtype) / self.duration)

    def controls(self, outputs: Tensor) -> Tensor:
        return self.bound(self.offset + outputs @ self.mixing)

    def bound(self, wanted: Tensor) -> Tensor:
        """A clamp with rounded corners, so that a control near its bound still has a gradient."""
        if not self.bounded:
            return wanted
        least, greatest = self.bounds
        below, above = (least - wanted) / self.softness, (wanted - greatest) / self.softness
        rounding = functional.softplus(-below.abs()) - functional.softplus(-above.abs())
        return (wanted.clamp(least, greatest) + self.softness * rounding).clamp(least, greatest)
