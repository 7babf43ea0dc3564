"""A problem's parts and what follows from them, before they are checked against each other."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    InstanceOf,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    field_validator,
)

import idvrl_fem.model.equations  # noqa: F401  (registers the built-in types)
from idvrl_fem.mesh.mesh import AXES, Mesh
from idvrl_fem.mesh.read import is_in_memory, read_mesh
from idvrl_fem.model.conditions import Condition, Periodic
from idvrl_fem.model.equation import Equation, Scheme
from idvrl_fem.model.formula import normal, parse
from idvrl_fem.model.parameters import (
    Parameter,
    Range,
    definitions_of,
    expanded,
    is_free_name,
    names_in,
    with_normal_names,
)
from idvrl_fem.model.parts import Actuator, Control, Noise, Start, Target
from idvrl_fem.model.point_values import AtPoints, placed_on
from idvrl_fem.model.sensors import Sensors, each_of
from idvrl_fem.model.settings import Discretization, Training
from idvrl_fem.model.spec import Listed, Name, Positive, Spec, Typed
from idvrl_fem.model.values import Value
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError

REGULATOR_HORIZON = 4
_WITH_TYPE = PlainSerializer(Typed.to_data)
_AnyCondition = Annotated[Condition, PlainValidator(Condition.from_data), _WITH_TYPE]


def _as_mesh(mesh: Any) -> Any:
    return read_mesh(mesh) if is_in_memory(mesh) else mesh


class Statement(Spec):
    name: Name = "problem"
    mesh: Annotated[InstanceOf[Mesh], BeforeValidator(_as_mesh), Field(exclude=True)]
    equation: Annotated[Equation, PlainValidator(Equation.from_data), _WITH_TYPE]
    duration: Positive
    time_step: Positive
    scheme: Scheme | None = None
    boundaries: Annotated[Sequence[_AnyCondition], Listed] = ()
    actuators: Annotated[Sequence[Actuator], Listed, Field(max_length=1000)] = ()
    targets: Annotated[Sequence[Target], Listed, Field(max_length=1000)] = ()
    start: Start = Field(default_factory=Start)
    noise: Noise = Field(default_factory=Noise)
    sensors: Sensors = Field(default_factory=Sensors)
    training: Training = Field(default_factory=Training)
    fits_any_mesh: bool = False
    axisymmetric: Literal[False, True, "x", "y", "spherical"] = False
    parameters: Annotated[
        dict[str, Parameter], Field(max_length=1000), AfterValidator(with_normal_names)
    ] = Field(default_factory=dict)
    control: Control = Field(default_factory=Control)
    units: Annotated[dict[str, Name], Field(max_length=3000)] = Field(default_factory=dict)
    is_discrete: ClassVar[bool] = False

    @field_validator("start", "targets")
    @classmethod
    def _with_arrays_on_the_mesh(cls, parts: Any, info: ValidationInfo) -> Any:
        def placed(part: Start | Target) -> Start | Target:
            values = part.value.values() if isinstance(part.value, dict) else [part.value]
            if "mesh" not in info.data or not any(isinstance(it, AtPoints) for it in values):
                return part
            return part.model_copy(update={"value": placed_on(part.value, info.data["mesh"])})

        return placed(parts) if isinstance(parts, Start) else type(parts)(map(placed, parts))

    @property
    def steps(self) -> int:
        return round(self.duration / self.time_step)

    @property
    def theta(self) -> float:
        return 0.5 if (self.scheme or self.equation.scheme) == "midpoint" else 1.0

    @property
    def conditions(self) -> list[Condition]:
        return [*self.equation.conditions(), *self.boundaries]

    @property
    def periods(self) -> list[float]:
        """For each axis, its length if it is periodic, and otherwise 0."""
        joined = {axis for it in self.conditions if isinstance(it, Periodic) for axis in it.axes}
        return [
            size * (it in joined) for it, size in zip(AXES, self.mesh.extent.tolist(), strict=False)
        ]

    @property
    def actuator_names(self) -> list[str]:
        return [part.name or f"actuator {k}" for k, part in enumerate(self.actuators, start=1)]

    @property
    def target_names(self) -> list[str]:
        return [part.name or f"target {k}" for k, part in enumerate(self.targets, start=1)]

    @property
    def period(self) -> float:
        return self.time_step * round((self.control.period or self.time_step) / self.time_step)

    @property
    def radial_axis(self) -> int | None:
        return int(self.axisymmetric == "x") if self.axisymmetric else None

    def off_the_axis(self, mesh: Mesh, *boundaries: str) -> Ints:
        """Their facets. The axis has no area and holds no value, so no condition acts there.

        A space's `mesh` may number its points otherwise than the problem's.
        """
        facets, axis = mesh.facets(*boundaries), self.radial_axis
        if axis is None:
            return facets
        return facets[(mesh.points[facets, axis] > 1e-7 * mesh.extent[axis]).any(axis=1)]

    @property
    def ranges(self) -> dict[str, Range]:
        return {name: it for name, it in self.parameters.items() if isinstance(it, Range)}

    def extremes_of(self, value: Value) -> tuple[float, float, float]:
        """Of a formula of the ranges: its least value, that at their middles, and its greatest."""
        if not isinstance(value, str):
            return value, value, value
        ranges = {name: it for name, it in self.ranges.items() if name in parse(value).variables}
        levels = (np.linspace(it.min, it.max, 3) for it in ranges.values())
        found = np.ravel(parse(value)(dict(zip(ranges, np.meshgrid(*levels), strict=True))))
        return float(found.min()), float(found[len(found) // 2]), float(found.max())

    @property
    def input_rows(self) -> dict[str, int]:
        """The numbers of the actuators that formulas can name."""
        names, fields = [*map(normal, self.actuator_names)], self.equation.fields
        counts = Counter(names)
        return {it: k for k, it in enumerate(names) if is_free_name(it, fields) and counts[it] == 1}

    @property
    def has_movable_parts(self) -> bool:
        return bool(self.sensors.movable or any(part.movable for part in self.actuators))

    @property
    def has_tolerances(self) -> bool:
        return any(target.tolerance for target in self.targets)

    @property
    def has_cost(self) -> bool:
        return bool(self.targets)

    def require_task(self) -> None:
        for key, has_it in (("actuators", self.actuators), ("targets", self.has_cost)):
            if not has_it:
                raise InputError(
                    f"{key}: control needs at least one. Without, you can only simulate"
                )

    def expanded(self) -> Self:
        """With the definitions put into all formulas. Only ranges and inputs are left as names."""
        definitions = definitions_of(self.parameters)
        return expanded(self, definitions) if definitions else self

    @property
    def varies_in_time(self) -> bool:
        plain = self.expanded()
        parts = [plain.equation, plain.boundaries, plain.targets, plain.noise]
        # A user's equation may hold its formulas as plain text.
        if any(type(it) is str and re.search(r"\bt\b", it) for _, it in plain.equation):
            return True
        return "t" in names_in(parts) or any(target.is_timed for target in self.targets)

    @property
    def needs_memory(self) -> bool:
        """Whether the best control depends on the earlier ones."""
        prices = (part.change_price or part.max_rate for part in self.actuators)
        lags = each_of(self.sensors.lag)
        return bool(self.control.delay or self.control.lag or any(prices) or any(lags))

    @property
    def discretization(self) -> Discretization:
        return self.training.part(Discretization)

    @property
    def resolved_training(self) -> Training:
        """The settings, with `time_input` decided, and memory where it is needed."""
        settings = self.training
        if settings.policy == "auto" and self.needs_memory:
            settings = settings.replace(policy="rnn")
        if settings.time_input is None:
            settings = settings.replace(time_input=self.varies_in_time)
        return settings

    @property
    def is_regulator(self) -> bool:
        return not (self.training.time_input or self.varies_in_time)

    @property
    def training_horizon(self) -> int:
        """The durations that a training rollout lasts. A regulator must see slow modes settle."""
        return REGULATOR_HORIZON if self.ranges and self.is_regulator else 1
