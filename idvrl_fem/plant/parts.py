"""How a plant is driven, seen and started."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.runtime.arrays import Batch, Floats, Ints, Sparse


@dataclass(eq=False, slots=True)  # A frozen one is slow to make, and each step makes two.
class StepContext:
    """The step that began at `t` from `before`. `values` has the inputs, and then the ranges."""

    t: float
    before: Batch
    values: Batch


@dataclass(frozen=True)
class Range:
    """A number that is drawn for each rollout, and again at `jumps` random times.

    Those lie in its first share `jumps_within`. A share `at_the_ends` of the draws is at an end.
    """

    name: str
    least: float
    greatest: float
    seen: bool
    jumps: int
    jumps_within: float = 1.0
    at_the_ends: float = 0.0

    def held_at(self, value: float) -> "Range":
        return replace(self, least=value, greatest=value)


# From a batch of states, to some numbers for each rollout.
OfState = Callable[[Batch, StepContext], Batch]


class AddTerms(Protocol):
    def __call__(self, state: Batch, context: StepContext, right: Batch) -> None:
        """Add `factor` f(state) to the right side."""


class Terms(Protocol):
    """The part f of a plant that no constant matrix holds, for a whole batch at once.

    If it `is_ours`, it shares nothing with a user's library, and two threads may each run one.
    """

    is_ours: ClassVar[bool]

    @property
    def reads_rate(self) -> bool:
        """Whether f depends on the state's rate of change. It cannot be explicit then."""

    @property
    def has_capacity(self) -> bool:
        """Whether what a step stores is nonlinear in the state. Its balance is then checked."""

    @property
    def pattern(self) -> Sparse:
        """Where the derivative of f may have entries."""

    def on(self, backend: Backend, factor: float) -> AddTerms: ...


@dataclass(frozen=True, eq=False)
class Channel:
    """White noise b = √Δt `root` z with covariance Δt `mass`, and the profiles m that share it.

    `testing` takes b to the right side. There the gain G follows: the smoothing, as a matrix after
    a solve, and then the factors `gain`, or those that `varying_gain` gives. `stream` numbers the
    noise, and `nearest_readings` gives for each entry of b the reading that lies nearest.
    """

    mass: Sparse
    root: Sparse
    profiles: Sparse
    testing: Sparse
    stream: int
    nearest_readings: Callable[[], Ints]
    gain: Floats
    smoothing: tuple[Sparse, LinearSolver] | None = None
    varying_gain: Callable[[Backend], OfState] | None = None

    @property
    def gram(self) -> Floats:
        return np.asarray((self.profiles @ self.mass @ self.profiles.T).toarray())

    def with_noise(self, root: Sparse) -> "Channel":
        """`root` gives the noise as a load on the unknowns. The controls act as before."""
        (size, normals), (actuators, entries) = root.shape, self.profiles.shape
        return replace(
            self,
            mass=sparse.block_diag([self.mass, sparse.csr_array((size, size))], format="csr"),
            root=sparse.vstack([sparse.csr_array((entries, normals)), root], format="csr"),
            profiles=sparse.hstack(
                [self.profiles, sparse.csr_array((actuators, size))], format="csr"
            ),
            testing=sparse.hstack([self.testing, sparse.eye_array(size)], format="csr"),
        )


@dataclass(frozen=True, eq=False)
class Readings:
    """The policy sees `matrix` x + `offset`, plus `noise`. Rows that are not `live` read nothing.

    `are_sensors` is false if they merely stand for the whole state. `drift` adds what differs
    between rollouts: the set-points, each as a last field of its own, and uncertain biases.
    `names` are empty for the readings that tell nothing new. `rails` has each reading's least and
    greatest value, if any has one. `lags` takes a batch of the ranges to the time constants with
    which the readings follow `matrix` x, if any has one.
    """

    shape: tuple[int, ...]
    matrix: Sparse
    offset: Floats
    live: Floats
    noise: Floats
    are_sensors: bool
    names: Callable[[], list[str]]
    drift: Callable[[Backend], OfState] | None = None
    rails: Floats | None = None
    lags: Callable[[Floats], Floats] | None = None

    @property
    def is_exact(self) -> bool:
        return not (self.noise.any() or self.lags) and self.rails is None


def lag_weights(lags: Floats, time_step: float) -> tuple[Floats, Floats, Floats]:
    """Those of a lag's last output, and of its input at a step's start and end.

    They are exact if the input is linear within the step.
    """
    steps = np.maximum(lags / time_step, 1e-12)
    left, mean = np.exp(-1 / steps), -steps * np.expm1(-1 / steps)
    return left, mean - left, 1 - mean


@dataclass(frozen=True, eq=False)
class Start:
    """`noise` is added to each evolving unknown, after `warm_up` steps with no control.

    `typical` is a state of the size that control is likely to bring about. `drift` adds what
    depends on the ranges, and `draw` a random part of the user's own.
    """

    state: Floats
    typical: Floats
    noise: float
    warm_up: int
    drift: Callable[[Backend], OfState] | None = None
    draw: Callable[[np.random.Generator], Floats] | None = None
