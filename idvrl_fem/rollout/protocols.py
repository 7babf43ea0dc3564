"""All that a learner knows of a plant: the `Simulator` protocol, and what one may offer besides."""

import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from idvrl_fem.runtime.arrays import Batch, Bools, Floats


class Simulator(Protocol):
    """Steps a batch of rollouts of a plant that N controls drive.

    `gram` is the matrix Γ = ⟨m, m⟩ of the actuators, which prices the effort. It may also have
    `bounds`, `control_poles`, `is_deterministic`, `tolerated_cost` and `rho`: see the manual.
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


@runtime_checkable
class Bounded(Protocol):
    """`bounds`, shaped (2, N), holds the least and the greatest controls."""

    bounds: Floats


def bounds_of(simulator: Simulator) -> Floats:
    if isinstance(simulator, Bounded):
        return np.asarray(simulator.bounds, dtype=float)
    return np.outer([-np.inf, np.inf], np.ones(len(simulator.gram)))


@runtime_checkable
class Started(Protocol):
    """`first_controls` were in force before the start. Learning begins from them."""

    first_controls: Floats


def rest_of(simulator: Simulator) -> Floats:
    first = simulator.first_controls if isinstance(simulator, Started) else 0.0
    return np.asarray(np.clip(first, *bounds_of(simulator)))


@runtime_checkable
class Delayed(Protocol):
    """Past controls still act. `control_poles` are those of the filters that hold them.

    That is a 0 for each step of delay, and exp(−Δt/τ) for a lag of τ.
    """

    control_poles: tuple[float, ...]


def poles_of(simulator: Simulator) -> tuple[float, ...]:
    return tuple(simulator.control_poles) if isinstance(simulator, Delayed) else ()


@runtime_checkable
class MaybeDeterministic(Protocol):
    """If it `is_deterministic`, it has no noise, and so few starts that one batch meets all."""

    is_deterministic: bool


def is_deterministic(simulator: Simulator) -> bool:
    return isinstance(simulator, MaybeDeterministic) and bool(simulator.is_deterministic)


@runtime_checkable
class MaybeObserved(Protocol):
    """If it `shows_state`, one observation tells the whole state, with no noise."""

    shows_state: bool


def shows_state(simulator: Simulator, otherwise: bool) -> bool:
    return bool(simulator.shows_state) if isinstance(simulator, MaybeObserved) else otherwise


@runtime_checkable
class MaybeHiding(Protocol):
    """If it `hides_parameters`, rollouts differ in ways that only their past can tell."""

    hides_parameters: bool


def hides_parameters(simulator: Simulator) -> bool:
    return isinstance(simulator, MaybeHiding) and bool(simulator.hides_parameters)


@runtime_checkable
class HasNominal(Protocol):
    def nominal(self) -> Simulator:
        """The same with no noise and no luck, so that rollouts differ by their controls alone."""


def nominal_of(simulator: Simulator) -> Simulator:
    return simulator.nominal() if isinstance(simulator, HasNominal) else simulator


@runtime_checkable
class Episodic(Protocol):
    """Its rollouts may begin anywhere, and each costs nothing more once it `has_ended`.

    They run one after the other, and a step of one takes `seconds_per_step`.
    """

    name: str
    has_ended: Bools
    seconds_per_step: float


def name_of(simulator: Simulator) -> str:
    return simulator.name if isinstance(simulator, Episodic) else type(simulator).__name__


@runtime_checkable
class Tolerant(Protocol):
    """`tolerated_cost` is what a rollout costs if its errors are just acceptable, or 0."""

    tolerated_cost: float


def tolerated_cost_of(simulator: Simulator) -> float:
    return float(simulator.tolerated_cost) if isinstance(simulator, Tolerant) else 0.0


@runtime_checkable
class NoisyAtTheInputs(Protocol):
    """The paper's plant, dX = (drift) dt + G (mᵀu dt + dW/√rho). Its `step` reveals the noise."""

    rho: float | None


def rho_of(simulator: Simulator) -> float:
    rho = simulator.rho if isinstance(simulator, NoisyAtTheInputs) else None
    return math.inf if rho is None else float(rho)


@runtime_checkable
class Unpairable(Protocol):
    def unpaired(self) -> Simulator:
        """The same, but rollouts 2k and 2k + 1 are independent."""


@runtime_checkable
class Localized(Protocol):
    """It splits Γ and ξ among the readings, for the paper's SparseForwardPass."""

    def local_gram(self) -> Floats:
        """Γ_j, shaped (readings, N, N)."""

    def local_noise(self) -> Floats:
        """The last step's ξ_j, shaped (rollouts, readings, N)."""


# Some errors e cost shares[step] · eᵀ weights e. Of a limit's, the largest counts, if positive.
ErrorBlock = tuple[Floats, Floats, bool]


@runtime_checkable
class RevealsErrors(Protocol):
    """It tells the errors that make up each step's cost."""

    @property
    def error_blocks(self) -> list[ErrorBlock]:
        """Empty if the cost is of another kind."""

    def revealing_errors(self) -> tuple[Simulator, Callable[[], Floats]]:
        """The same, and what gives its last step's errors, shaped (rollouts, errors)."""


def error_blocks_of(simulator: Simulator) -> list[ErrorBlock]:
    return list(simulator.error_blocks) if isinstance(simulator, RevealsErrors) else []


@runtime_checkable
class Uncertain(Protocol):
    """So many `variants`, such as the corners of its ranges, stand for an uncertain plant."""

    variants: int

    def in_variants(self, count: int) -> Simulator:
        """The same, but the pair of rollouts number k runs on variant k % count."""


def variants_of(simulator: Simulator) -> int:
    return int(simulator.variants) if isinstance(simulator, Uncertain) else 0


@runtime_checkable
class MaybeOnDevice(Protocol):
    """If it `takes_tensors`, its arrays are torch's, and the whole loop stays on their device."""

    takes_tensors: bool


def takes_tensors(simulator: Simulator) -> bool:
    return isinstance(simulator, MaybeOnDevice) and bool(simulator.takes_tensors)


@runtime_checkable
class Threadable(Protocol):
    def copy_for_a_thread(self, rollouts: int) -> Simulator | None:
        """One that can run such a batch at the same time, if that pays."""


@runtime_checkable
class Sized(Protocol):
    """`unknowns` is the size of one rollout's state. It tells a mesh from a coarser one."""

    unknowns: int


def work_of(simulator: Simulator) -> float:
    """A measure of one rollout's cost that is the same on every machine: unknowns times steps."""
    size = simulator.unknowns if isinstance(simulator, Sized) else 0
    return float(max(size, math.prod(simulator.observation_shape)) * simulator.steps)
