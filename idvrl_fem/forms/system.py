"""A user's model as arrays and compiled code, on the coefficients of their own space."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Protocol, Self

import numpy as np
from scipy import sparse

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.simplex_space import SimplexSpace
from idvrl_fem.spaces.space import Space

# The times from a state back to its step's start, and on to its end.
Span = tuple[float, float]
ANY_SPAN = 1e-6, 0.0
CLOCKS = 3  # The time and the span.


class Kernel(Protocol):
    """A form of the state and its rate of change. All arrays are float64 batches.

    The rows of `numbers` are the time and the span, which all rollouts share, and then the named
    Constants. `usual` has their values at the start.
    """

    usual: Floats

    @property
    def rows(self) -> int: ...

    def __call__(
        self, host: Host, state: Floats, rate: Floats, numbers: Floats, out: Floats
    ) -> None:
        """Add its value to `out`."""


def value_of(kernel: Kernel, state: Floats, t: float) -> Floats:
    """For one state, at rest."""
    host = Host(np.float64)
    states, rates = host.zeros(len(state), LANES), host.zeros(len(state), LANES)
    states[:], out = state[:, None], host.zeros(kernel.rows, LANES)
    numbers = np.tile(kernel.usual[:, None], LANES)
    numbers[0] += t
    kernel(host, states, rates, numbers, out)
    return np.array(out[:, 0])


@dataclass(frozen=True, eq=False)
class Remainder:
    """What the constant matrices miss of the residual: `kernel` − `stiffness` u − `rate` u̇.

    `rate` is None if the kernel does not read u̇. It `has_capacity` if it holds a term with u̇ in
    which the field is stored.
    """

    kernel: Kernel
    stiffness: Sparse
    rate: Sparse | None
    pattern: Sparse
    has_capacity: bool = False


class Setting(NamedTuple):
    """The named Constants' usual values, which of them vary, and the step of a user's scheme."""

    constants: tuple[float, ...] = ()
    varying: tuple[bool, ...] = ()
    time_step: float | None = None


class Slopes(NamedTuple):
    """How the load and the Dirichlet values change with the varying Constants, a column for each.

    `held_change` gives what is not linear: from a time and a batch of the Constants' values, to
    the change at the `moving` coefficients.
    """

    of_load: Sparse
    of_held: Sparse
    held_change: Callable[[float, Floats], Floats] | None = None


class InTime(NamedTuple):
    """Formulas of t that tell how the loads change, and how all else does.

    `data` is the part of the remainder that is free of the state, and so a load too.
    """

    of_loads: tuple[str, ...] = ()
    of_others: tuple[str, ...] = ()
    data: Kernel | None = None


@dataclass(frozen=True, eq=False)
class RateOfCost:
    """If it is quadratic, it has a constant Hessian, and a kernel for its gradient.

    `constants` numbers the named Constants in it that vary.
    """

    kernel: Kernel
    hessian: Sparse | None = None
    gradient: Kernel | None = None
    varies: bool = True
    constants: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Elements:
    """`lift` takes coefficients to the values of all fields at the nodes of `view`.

    `parts` numbers each coefficient's subspace. Control and noise act on the coefficients
    `forced`, whose `mass` is `root` `root`ᵀ. A periodic mesh has `periods` along its axes.
    """

    view: Space
    lift: Sparse
    parts: Ints
    forced: Ints
    mass: Sparse
    root: Sparse
    periods: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class System:
    """`rate` u̇ + `stiffness` u + `remainder` + `drive`(t) = `load` + control and noise.

    `held` has the Dirichlet values, and NaN elsewhere. `held_at` gives them at a time, if some
    change. Those that are `moving` stay among the unknowns. The rows of `profiles` are the
    actuators' coefficients. It holds for one `setting`, and `rebuilt` gives it for another. `draw`
    gives a random start.
    """

    elements: Elements
    rate: Sparse
    stiffness: Sparse
    load: Floats
    evolving: Bools
    start: Floats
    held: Floats
    moving: Bools
    profiles: Floats
    held_at: Callable[[float], Floats] | None = None
    drive: Kernel | None = None
    remainder: Remainder | None = None
    cost: RateOfCost | None = None
    in_time: InTime = field(default_factory=InTime)
    slopes: Slopes | None = None
    setting: Setting = field(default_factory=Setting)
    rebuilt: Callable[[Setting], "System"] | None = None
    draw: Callable[[np.random.Generator], Floats] | None = None
    engine: str = "firedrake"

    @classmethod
    def nodal(
        cls,
        space: SimplexSpace,
        stiffness: Sparse,
        load: Floats,
        start: Floats,
        held: Floats,
        profiles: Floats,
    ) -> Self:
        """A linear one with the plain rate, on a space's own nodes. A run folder can hold it."""
        every, identity = np.arange(space.size), sparse.eye_array(space.size, format="csr")
        elements = Elements(space, identity, 0 * every, every, space.mass, space.noise_factor())
        return cls(
            elements, space.mass, stiffness, load, every >= 0, start, held, every < 0, profiles
        )

    @property
    def is_nodal(self) -> bool:
        return isinstance(self.elements.view, SimplexSpace)

    @np.errstate(all="ignore")
    def signature(self, t: float) -> tuple[float, ...]:
        """A few numbers that change with the model."""
        weights = np.cos(np.arange(len(self.start)))
        state = self.start + 1e-2 * (np.abs(self.start).max() or 1.0) * weights**2
        parts = [self.rate @ weights, self.stiffness @ weights, self.start, self.profiles]
        parts += [self.load, self.held_at(t) if self.held_at else self.held]
        kernels = (
            self.drive,
            self.remainder and self.remainder.kernel,
            self.cost and self.cost.kernel,
        )
        parts += [value_of(kernel, state, t) if kernel else np.zeros(1) for kernel in kernels]
        flat = (np.nan_to_num(part).ravel() for part in parts)
        return tuple(
            float(np.maximum(it, -it / 2) @ (2 + np.sin(np.arange(len(it))))) for it in flat
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # It never changes.

    def __reduce_ex__(self, protocol: Any) -> Any:
        return super().__reduce_ex__(protocol) if self.is_nodal else _refuse_to_pickle()


def _refuse_to_pickle() -> NoReturn:
    raise InputError("a model from UFL cannot be pickled. Pose it again in each process")
