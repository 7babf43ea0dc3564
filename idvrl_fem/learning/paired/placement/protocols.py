"""All that the learner knows of movable parts."""

from typing import NamedTuple, Protocol

from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runtime.arrays import Floats, Ints


class Candidates(NamedTuple):
    """A simulator with candidates for the first movable parts, beside the `fixed` actuators.

    Each part has `options`, as rows of actuators, and their `places`. The first is its own.
    """

    simulator: Simulator
    fixed: Ints
    options: list[Ints]
    places: list[Floats]


class MovableParts(Protocol):
    """Movable parts. `places` has a row for each, and `size` is the domain's.

    A part's entry of `grains` is the least distance over which a move tells a slope.
    """

    places: Floats
    grains: Floats
    size: float

    def allowed(self, part: int, place: Floats, otherwise: Floats) -> Floats: ...

    def at(self, places: Floats) -> Simulator: ...

    def candidates(self) -> Candidates | None: ...
