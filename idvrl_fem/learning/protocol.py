"""All that the learner knows of a system."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from idvrl_fem.arrays import Batch, Floats, Ints


class Simulator(Protocol):
    """Steps a batch of rollouts of a plant that N controls drive.

    `gram` is the matrix Γ = ⟨m, m⟩ of the actuators, which prices the effort. An optional `bounds`,
    shaped (2, N), holds the least and the greatest controls. If past controls still act, an
    optional `control_poles` gives the filters that hold them: a 0 for each step of delay.

    The paper's updates need more: a plant dX = (drift) dt + G (mᵀu dt + dW/√rho) that has `rho`
    and reveals its noise.
    """

    steps: int
    time_step: float
    gram: Floats
    observation_shape: tuple[int, ...]

    def reset(self, seed: int, rollouts: range) -> Batch:
        """Start `len(rollouts)` rollouts, and return their observations.

        The same arguments must give the same noise, and other `rollouts` other noise. Learning is
        faster if rollouts 2k and 2k + 1 start alike and get opposite noise.
        """

    def step(self, control: Batch) -> tuple[Batch, ...]:
        """Apply controls shaped (rollouts, N).

        Returns the new observations, and the step's state cost, shaped (rollouts,). Between the
        two it may reveal the step's noise ξ = ⟨m, ΔW⟩, which is Normal(0, Δt Γ) and shaped
        (rollouts, N).
        """


class Scouts(NamedTuple):
    """A simulator with candidates for the first sites, beside the actuators that are `fixed`.

    Each site has `options`, as rows of actuators, and their `places`. The first is its own.
    """

    simulator: Simulator
    fixed: Ints
    options: list[Ints]
    places: list[Floats]


class Sites(Protocol):
    """Movable parts. `places` has a row for each, and `size` is the domain's.

    A site's entry of `grains` is the least distance over which a move tells a slope.
    """

    places: Floats
    grains: Floats
    size: float

    def allowed(self, site: int, place: Floats, otherwise: Floats) -> Floats: ...

    def at(self, places: Floats) -> Simulator: ...

    def scouts(self) -> Scouts | None: ...


def bounds_of(simulator: Simulator) -> Floats:
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(simulator.gram)))
    return np.asarray(getattr(simulator, "bounds", unbounded), dtype=float)


# Some errors e cost shares[step] · eᵀ weights e. Of a limit's, the largest counts, if positive.
ErrorBlock = tuple[Floats, Floats, bool]


def error_blocks_of(simulator: Simulator) -> list[ErrorBlock]:
    """A simulator that has these is also `revealing_errors`: it tells what makes up each cost."""
    return list(getattr(simulator, "error_blocks", ()))


def variants_of(simulator: Simulator) -> int:
    """The number of plants that stand for an uncertain one, or 0.

    Within `in_variants(count)`, the pair of rollouts number k runs on plant k % count.
    """
    return int(getattr(simulator, "variants", 0))


def is_deterministic(simulator: Simulator) -> bool:
    """It has no noise, and so few starts that one batch meets them all."""
    return bool(getattr(simulator, "is_deterministic", False))


def poles_of(simulator: Simulator) -> tuple[float, ...]:
    return tuple(getattr(simulator, "control_poles", ()))


def tolerated_cost_of(simulator: Simulator) -> float:
    """What a rollout costs if its errors are just acceptable. 0 if that is not known."""
    return float(getattr(simulator, "tolerated_cost", 0.0))


def rho_of(simulator: Simulator) -> float:
    rho = getattr(simulator, "rho", None)
    return math.inf if rho is None else float(rho)
