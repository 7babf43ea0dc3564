"""What the policy sees."""

import math
from collections import Counter
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from idvrl_fem.model.parts import Movable
from idvrl_fem.model.spec import Count, Listed, Name, Names, Point, Positive, Spec
from idvrl_fem.model.values import Value, as_value
from idvrl_fem.runtime.limits import MAX_OBSERVATIONS


def _value(given: Any) -> float | str:
    if given in (math.inf, -math.inf, "inf", "-inf"):  # One of several sensors may have no limit.
        return float(given)
    return as_value(given)


def _one_or_each(given: Any) -> Any:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    return tuple(map(_value, given)) if isinstance(given, list | tuple) else _value(given)


def _as_data(given: Any) -> Any:
    if isinstance(given, tuple):
        return [*map(_as_data, given)]
    return str(given) if given in (math.inf, -math.inf) else given


OneOrEach = Annotated[Any, PlainValidator(_one_or_each), PlainSerializer(_as_data)]


def each_of(given: Any) -> tuple[Any, ...]:
    return given if isinstance(given, tuple) else (given,)


class Sensors(Spec):
    """What the policy sees: `fields` at `points`, or on a lattice over the bounding box.

    With a `radius`, each point gives the mean over a ball. Each of `boundaries` and `regions`
    gives its mean. `noise` is the standard deviation added to every reading, and `bias` is added
    too. A reading follows the field with the time constant `lag`, and stops at `min` and `max`.
    Each of those is one value for all, or one for each sensor, in the order of their `names`.
    If they are `movable`, training learns the points.
    """

    points: Annotated[tuple[Point, ...], Listed] = ()
    lattice: Annotated[tuple[Annotated[Count, Field(ge=1)], ...], Listed] = ()
    fields: Names = ()
    noise: OneOrEach = 0.0
    radius: Positive | None = None
    boundaries: Names = ()
    regions: Names = ()
    bias: Annotated[tuple[Value, ...], Listed] = ()
    movable: Movable = False
    names: Annotated[tuple[Name, ...], Listed] = ()
    lag: OneOrEach = 0.0
    min: OneOrEach = -math.inf
    max: OneOrEach = math.inf

    @property
    def count(self) -> int:
        """0 for a lattice."""
        return len(self.points) + len(self.boundaries) + len(self.regions)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("points", "boundaries", "regions"):
            self._at_most_one(key, "lattice")
        if self.radius and not self.points:
            raise ValueError("a radius needs points")
        if self.movable and not self.points:
            raise ValueError("movable sensors need points to start from")
        if len(self.bias) not in (0, 1, self.count):
            raise ValueError("give one bias, or one for each sensor")
        if max(math.prod(self.lattice), len(self.points)) > MAX_OBSERVATIONS:
            raise ValueError(f"at most {MAX_OBSERVATIONS:,} points can be observed")
        for key in ("noise", "min", "max"):
            if any(isinstance(it, str) for it in each_of(getattr(self, key))):
                raise ValueError(f"{key}: only numbers are allowed here, and no formula")
        for key in ("noise", "lag"):
            numbers = (it for it in each_of(getattr(self, key)) if not isinstance(it, str))
            if not all(0 <= it < math.inf for it in numbers):
                raise ValueError(f"{key} must be finite, and greater than or equal to 0")
        for name in (name for name, count in Counter(self.names).items() if count > 1):
            raise ValueError(f"names: two sensors are called '{name}'")
        return self
