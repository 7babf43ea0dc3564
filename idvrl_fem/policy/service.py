"""One step of a policy on a real plant, where sensors fail and an operator may take over."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.policy.policy import Policy

HUGE, _BEYOND_TRAINING = 1e30, 1e9
# The periods over which a transfer's offset fades: a tenth of a rollout, within these.
_TRANSFER_PERIODS = 3.0, 30.0


class Stepped(NamedTuple):
    controls: Tensor
    state: Tensor | None
    fault: Tensor


def _largest_input(policy: Policy) -> float:
    """Failed sensors give numbers such as 9.9e37. One would stay in the memory for long."""
    mean, scale = policy.mean.double(), policy.scale.double()
    sizes = [float(mean.abs().max())]
    if not ((scale == 1) | (scale == 0)).all():
        sizes.append(1 / float(scale[scale > 0].min()))
    if (law := policy.linear) is not None and law.projection.any():
        sizes += [float(law.centre.abs().max()), 1 / float(law.projection.abs().max())]
    # If it was never scaled, nothing tells what is usual.
    return min(HUGE, _BEYOND_TRAINING * max(1.0, *sizes)) if any(sizes) else HUGE


class Service(nn.Module):
    """`first` are the controls before the start, and `reach` their largest change in a period.

    A reading is good between its two `rails`. While one is bad, the controls go to `safe`, or hold
    where that is NaN.

    The state is the policy's memory, and then as many of these as it keeps: the last controls less
    `first`, the offset that is left of a transfer, and 1 if the next step is a transfer.
    """

    policy: Any
    first: Tensor
    reach: Tensor
    rails: Tensor
    safe: Tensor
    has_safe: Tensor

    def __init__(
        self,
        policy: Policy,
        period: float | None,
        first: Tensor,
        reach: Tensor,
        rails: Tensor,
        safe: Tensor,
    ) -> None:
        super().__init__()
        self.__dict__["policy"] = policy  # Its owner holds its weights.
        self.largest_input, self.count = _largest_input(policy), len(first)
        self.limits_rate = bool((reach < HUGE).any())
        periods = policy.duration / period / 10 if period else 0.0
        self.fading = 1 - 1 / min(max(periods, _TRANSFER_PERIODS[0]), _TRANSFER_PERIODS[1])
        parts = {
            "first": first,
            "reach": reach,
            "safe": safe.nan_to_num(),
            "has_safe": safe == safe,
        }
        parts["rails"] = rails.clamp(-self.largest_input, self.largest_input)
        for name, values in parts.items():
            self.register_buffer(name, values, persistent=False)

    @property
    def full(self) -> int:
        """All that it can keep beside the policy's memory."""
        return 2 * self.count + 1

    def faults(self, readings: Tensor, set_points: Tensor | None, t: Tensor) -> Tensor:
        readings = readings.flatten(1).to(self.rails.dtype)
        is_good = ((readings > self.rails[0]) & (readings < self.rails[1])).all(dim=1)
        if set_points is not None:
            is_good = is_good & (set_points.abs() < self.largest_input).all(dim=1)
        return ~(is_good & (t.abs() < HUGE))

    def forward(
        self,
        readings: Tensor,
        set_points: Tensor | None,
        t: Tensor,
        state: Tensor | None,
        kept: int,
        applied: Tensor | None = None,
        is_manual: Tensor | None = None,
    ) -> Stepped:
        """For a batch. Where it `is_manual`, it follows and returns the `applied` controls."""
        policy, count = self.policy, self.count
        is_bad = self.faults(readings, set_points, t)[:, None]
        memory, extra = self._split(state, kept, len(readings))
        last, offset, resumes = self.first + extra[:, :count], extra[:, count:-1], extra[:, -1:]
        seen = self._seen(readings, set_points)
        response = policy(seen, torch.where(t.abs() < HUGE, t, 0.0), memory)

        fresh = torch.where(resumes > 0, last - response.controls, self.fading * offset)
        asked = response.controls + fresh
        asked = asked.clamp(*policy.bounds) if policy.bounded else asked
        controls = torch.where(is_bad, torch.where(self.has_safe, self.safe, last), asked)
        if self.limits_rate:
            controls = controls.clamp(last - self.reach, last + self.reach)
        resumes = torch.where(is_bad, resumes.maximum(self.has_safe.any().to(resumes)), 0.0)
        if applied is not None and is_manual is not None:
            is_known = (applied.abs() < HUGE).all(dim=1, keepdim=True)
            applied, is_bad = torch.where(is_known, applied, last), is_bad | (is_manual & ~is_known)
            controls, asked = (torch.where(is_manual, applied, it) for it in (controls, asked))
            resumes = torch.where(is_manual, 1.0, resumes)

        new = response.memory
        if policy.law_remembers:  # It remembers what was applied, and so cannot wind up.
            features = policy.linear.features(response.components, memory)
            new = policy.linear.remember(features, asked)
        extra = torch.cat([controls - self.first, torch.where(is_bad, offset, fresh), resumes], 1)
        parts = [extra[None, :, :kept]] if kept else []
        if new is not None:
            memory = torch.zeros_like(new) if memory is None else memory
            memory = functional.pad(memory, (0, new.shape[-1] - memory.shape[-1]))
            parts.insert(0, torch.where(is_bad, memory, new))
        return Stepped(controls, torch.cat(parts, dim=-1) if parts else None, is_bad[:, 0])

    def _split(self, state: Tensor | None, kept: int, batch: int) -> tuple[Tensor | None, Tensor]:
        if state is None or not kept:
            return state, self.first.new_zeros(batch, self.full)
        memory = state[..., :-kept] if self.policy.recurrent else None
        return memory, functional.pad(state[0, :, -kept:], (0, self.full - kept))

    def _seen(self, readings: Tensor, set_points: Tensor | None) -> Tensor:
        """Each set-point is one more field. Huge numbers would spoil even what is not used."""
        if set_points is not None:
            spread = set_points.reshape(*set_points.shape, *[1] * (readings.ndim - 2)).to(readings)
            readings = torch.cat([readings, spread.expand(-1, -1, *readings.shape[2:])], dim=1)
        return torch.where(readings.abs() < self.largest_input, readings, 0.0)
