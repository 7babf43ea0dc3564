"""The parts of a control task: actuators, targets, sensors, noise and the start."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from idvrl_fem.limits import MAX_OBSERVATIONS
from idvrl_fem.model.spec import (
    Count,
    Listed,
    Name,
    Names,
    NotNegative,
    Number,
    Point,
    Positive,
    PositiveOrInfinite,
    Spec,
)
from idvrl_fem.model.values import Coefficient, Value


class Actuator(Spec):
    """One control input u, which acts through the profile m(x).

    The profile is exp(−|x − center|² / 2 width²), or `formula`, or their product, or else 1. It
    acts in the whole domain, only in `region`, or as an inward flux through `boundary`.
    `min` and `max` bound u.
    """

    name: Name | None = None
    field: str | None = None
    center: Point | None = None
    width: Positive | None = None
    formula: Value | None = None
    region: Name | None = None
    boundary: Names = ()
    min: Number | None = None
    max: Number | None = None

    @property
    def has_profile(self) -> bool:
        return bool(self.center or self.region or self.boundary or self.formula is not None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._together("center", "width")
        self._at_most_one("region", "boundary")
        if not self.has_profile:
            raise ValueError("give center and width, or region, or boundary, or formula")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be less than max")
        return self


class Target(Spec):
    """Adds ∫∫ weight · (field − value)² dx dt to the cost. `value` may depend on x, y, z and t.

    It covers the box from `lower` to `upper`, the ball at `center`, a `region`, a `boundary`, the
    points `where` a formula is true, or else the whole domain.
    """

    name: Name | None = None
    field: str | None = None
    value: Value
    weight: Positive = 1.0
    lower: Point | None = None
    upper: Point | None = None
    center: Point | None = None
    radius: Positive | None = None
    region: Name | None = None
    boundary: Names = ()
    where: Value | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._together("lower", "upper")
        self._together("center", "radius")
        self._at_most_one("lower", "center", "region", "boundary", "where")
        if any(a >= b for a, b in zip(self.lower or (), self.upper or (), strict=False)):
            raise ValueError("lower must be less than upper on every axis")
        return self


class Sensors(Spec):
    """What the policy sees: `fields` at `points`, or on a lattice over the bounding box.

    `noise` is the standard deviation added to every reading at every step.
    """

    points: Annotated[tuple[Point, ...], Listed] = ()
    lattice: Annotated[tuple[Annotated[Count, Field(ge=1)], ...], Listed] = ()
    fields: Names = ()
    noise: NotNegative = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._at_most_one("points", "lattice")
        if max(math.prod(self.lattice), len(self.points)) > MAX_OBSERVATIONS:
            raise ValueError(f"at most {MAX_OBSERVATIONS:,} points can be observed")
        return self


class Noise(Spec):
    """The forcing is G (Φ + Ẇ/√rho): the gain G acts on control and noise alike.

    In the domain, G is `gain`, which may depend on x, y, z, t and the fields, times the smoothing
    (1 − correlation_length² Δ)⁻¹. Where boundary actuators act, it is `boundary_gain`.
    With rho = inf there is no noise.
    """

    rho: PositiveOrInfinite = 10.0
    correlation_length: NotNegative = 0.0
    gain: Value = 1.0
    boundary_gain: Positive = 1.0


class Start(Spec):
    """The state at t = 0: `value`, or a table of values by field, plus nodal Gaussian `noise`.

    With `warm_up`, the system first runs that long with no control, and rollouts start from
    states spread over the second half of that run.
    """

    value: Coefficient = 0.0
    noise: NotNegative = 0.0
    warm_up: NotNegative = 0.0
