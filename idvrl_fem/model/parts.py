"""The parts of a control task: actuators, targets, sensors, noise and the start."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import PlainSerializer, PlainValidator, model_validator

from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.parameters import is_free_name
from idvrl_fem.model.point_values import AtPoints
from idvrl_fem.model.spec import (
    Name,
    Names,
    NotNegative,
    Number,
    Point,
    Positive,
    PositiveOrInfinite,
    Spec,
)
from idvrl_fem.model.values import FieldValue, FieldValues, Value, variables_of


class Box(Spec):
    lower: Point
    upper: Point

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if any(a > b for a, b in zip(self.lower, self.upper, strict=False)):
            raise ValueError("lower must not be greater than upper on any axis")
        return self


def _movable(value: Any) -> Any:
    if isinstance(value, dict):
        return Box(**value)
    if not isinstance(value, int | str | Box):
        raise ValueError(
            "give true, a region's or boundary's name, or { lower = ..., upper = ... }"
        )
    return str(value) if type(value) is int else value


Movable = Annotated[
    bool | str | Box,
    PlainValidator(_movable),
    PlainSerializer(lambda it: it.model_dump(mode="json") if isinstance(it, Box) else it),
]


class Actuator(Spec):
    """One control input u, which acts through the profile m(x).

    The profile is exp(−|x − center|² / 2 width²), or `formula`, or their product, or else 1. It
    acts in the whole domain, only in `region`, or as an inward flux through `boundary`.
    With `total`, it is scaled to integrate to 1. Formulas may use u by its `name`, and then it
    needs no profile. `min` and `max` bound u, and `max_rate` its rate of change. `start` is
    its value before t = 0, from which that rate, the price of change, a delay and a lag begin.
    In service it goes to `safe` while a reading is bad. Without that, it holds its last value.

    It costs `price` · u² + `change_price` · u̇² for each unit of time. The price follows from its
    usual `size`. With neither, it costs ½ ∫ (u m)².

    If it is `movable`, training learns its center: anywhere, or within a named part or a box.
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
    max_rate: Positive | None = None
    total: bool = False
    size: Positive | None = None
    price: Positive | None = None
    change_price: NotNegative = 0.0
    movable: Movable = False
    start: Number | None = None
    safe: Number | None = None

    @property
    def rest(self) -> float:
        """Its value with no control. One that only formulas use keeps its bounds even then."""
        return 0.0 if self.has_profile else max(self.min or 0, 0) + min(self.max or 0, 0)

    @property
    def usual_size(self) -> float | None:
        bounds = [abs(bound) for bound in (self.min, self.max) if bound]
        return self.size or max(bounds, default=None)

    @property
    def has_profile(self) -> bool:
        return bool(self.center or self.region or self.boundary or self.formula is not None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._together("center", "width")
        self._at_most_one("region", "boundary")
        if self.movable and not self.center:
            raise ValueError("a movable actuator needs a center to start from, and a width")
        if not self.has_profile and (self.total or not is_free_name(self.name)):
            raise ValueError(
                "give center and width, or region, or boundary, or formula, or a name for formulas"
            )
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be less than max")
        if self.start is not None and self.start != self.rest:
            is_low = self.min is not None and self.start < self.min
            if is_low or (self.max is not None and self.start > self.max):
                raise ValueError("start must lie between min and max")
        ends = [it for it in (self.min, self.safe, self.max) if it is not None]
        if ends != sorted(ends):
            raise ValueError("safe must lie between min and max")
        return self


class Target(Spec):
    """Adds ∫∫ weight · (field − value)² dx dt to the cost. `value` may depend on x, y, z and t.

    It covers the box from `lower` to `upper`, the ball at `center`, a `region`, a `boundary`, the
    points `where` a formula is true, or else the whole domain. It may `measure` the field's mean
    there, its flux in through a boundary, or a flow's force on one, times `scale`. `min` and `max`
    are limits on the worst point. A `tolerance` stands in for the weight. It counts from `after` to
    `until`, or `at_end`.

    `value` may be an array, with a number for each of the mesh's points. In its place, `cost` is
    any formula of the fields, x, y, z and t, which is integrated with the weight.
    """

    name: Name | None = None
    field: str | None = None
    value: FieldValue | None = None
    weight: Positive = 1.0
    lower: Point | None = None
    upper: Point | None = None
    center: Point | None = None
    radius: Positive | None = None
    region: Name | None = None
    boundary: Names = ()
    where: Value | None = None
    tolerance: Positive | None = None
    min: Number | None = None
    max: Number | None = None
    measure: Literal["field", "mean", "flux", "force"] = "field"
    scale: Number = 1.0
    after: NotNegative = 0.0
    until: Positive | None = None
    at_end: bool = False
    cost: Value | None = None

    @property
    def has_limit(self) -> bool:
        return self.min is not None or self.max is not None

    @property
    def is_through_boundary(self) -> bool:
        return self.measure in ("flux", "force")

    @property
    def is_timed(self) -> bool:
        return bool(self.after or self.until or self.at_end)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._together("lower", "upper")
        self._together("center", "radius")
        self._at_most_one("lower", "center", "region", "boundary", "where")
        if any(a >= b for a, b in zip(self.lower or (), self.upper or (), strict=False)):
            raise ValueError("lower must be less than upper on every axis")
        if self.value is None and self.cost is None and not self.has_limit:
            raise ValueError("value: this key is required, unless there is a cost, a min or a max")
        self._at_most_one("value", "cost")
        if self.cost is not None and (self.tolerance or self.measure != "field" or self.scale != 1):
            raise ValueError("a cost takes a weight, and no tolerance, measure or scale")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be less than max")
        if self.tolerance and self.weight != 1:
            raise ValueError("give only one of tolerance and weight")
        if self.is_through_boundary and not self.boundary:
            raise ValueError(f"a {self.measure} needs a boundary")
        varies = isinstance(self.value, AtPoints) or variables_of(self.value or 0.0) & set(AXES)
        if self.measure != "field" and varies:
            raise ValueError(f"a {self.measure} is one number, so its value cannot vary in space")
        if (self.at_end and (self.after or self.until)) or (self.until or math.inf) <= self.after:
            raise ValueError("give at_end, or else a window whose `after` is less than its `until`")
        return self


class Noise(Spec):
    """The forcing is G (Φ + Ẇ/√rho): the gain G acts on control and noise alike.

    In the domain, G is `gain`, which may depend on x, y, z, t and the fields, times the smoothing
    (1 − correlation_length² Δ)⁻¹. Where boundary actuators act, it is `boundary_gain`.
    With rho = inf there is no noise. A `fluctuation`, the standard deviation that the noise causes
    by the end, stands in for rho. `fields` keeps the noise to some of those that control acts on.
    """

    rho: PositiveOrInfinite = 10.0
    correlation_length: NotNegative = 0.0
    gain: Value = 1.0
    boundary_gain: Positive = 1.0
    fluctuation: Positive | None = None
    fields: Names = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.fluctuation and self.rho not in (10, math.inf):
            raise ValueError("give only one of rho and fluctuation")
        return self


class Control(Spec):
    """The policy acts once a `period`. Its output is held, and passes a `delay` and a `lag`.

    Those two may be formulas of ranges.
    """

    period: Positive | None = None
    delay: Value = 0.0
    lag: Value = 0.0

    @model_validator(mode="before")
    @classmethod
    def _no_negative_times(cls, values: Any) -> Any:
        for key in ("delay", "lag") if isinstance(values, dict) else ():
            if isinstance(values.get(key), int | float) and values[key] < 0:
                raise ValueError(f"{key} must be greater than or equal to 0")
        return values


class Start(Spec):
    """The state at t = 0: `value`, or a table of values by field, plus nodal Gaussian `noise`.
    A value may be an array, with a number for each of the mesh's points.

    With `warm_up`, the system first runs that long with no control, and rollouts start from
    states spread over the second half of that run.
    """

    value: FieldValues = 0.0
    noise: NotNegative = 0.0
    warm_up: NotNegative = 0.0
