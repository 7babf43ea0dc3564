"""A control problem, complete but not discretized."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, InstanceOf, PlainSerializer, PlainValidator, model_validator

import idvrl_fem.model.equations  # noqa: F401  (registers the built-in types)
from idvrl_fem.errors import unknown_name
from idvrl_fem.limits import MAX_STEPS
from idvrl_fem.mesh.mesh import AXES, Mesh
from idvrl_fem.model.conditions import Condition, OnBoundary
from idvrl_fem.model.equation import Equation, Scheme
from idvrl_fem.model.parts import Actuator, Noise, Sensors, Start, Target
from idvrl_fem.model.settings import Training
from idvrl_fem.model.spec import Listed, Name, Positive, Spec, Typed
from idvrl_fem.model.values import variables_of

_WITH_TYPE = PlainSerializer(Typed.to_data)
_AnyCondition = Annotated[Condition, PlainValidator(Condition.from_data), _WITH_TYPE]


class Problem(Spec):
    """Minimise E[∫∫ weight (X − X*)² + ½ ∫∫ Φ²] over feedback laws, from t = 0 to `duration`.

    If `fits_any_mesh`, another mesh is rescaled to this one's size and the actuators and targets
    keep their fractions of the bounding box. Otherwise they keep their coordinates.
    """

    name: Name = "problem"
    mesh: Annotated[InstanceOf[Mesh], Field(exclude=True)]
    equation: Annotated[Equation, PlainValidator(Equation.from_data), _WITH_TYPE]
    duration: Positive
    time_step: Positive
    scheme: Scheme | None = None
    boundaries: Annotated[Sequence[_AnyCondition], Listed] = ()
    actuators: Annotated[Sequence[Actuator], Listed, Field(min_length=1, max_length=1000)]
    targets: Annotated[Sequence[Target], Listed, Field(min_length=1, max_length=1000)]
    start: Start = Field(default_factory=Start)
    noise: Noise = Field(default_factory=Noise)
    sensors: Sensors = Field(default_factory=Sensors)
    training: Training = Field(default_factory=Training)
    fits_any_mesh: bool = False
    is_discrete: ClassVar[bool] = False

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
    def actuator_names(self) -> list[str]:
        return [part.name or f"actuator {k}" for k, part in enumerate(self.actuators, start=1)]

    @property
    def target_names(self) -> list[str]:
        return [part.name or f"target {k}" for k, part in enumerate(self.targets, start=1)]

    @property
    def varies_in_time(self) -> bool:
        values: list[Any] = [*(target.value for target in self.targets), self.noise.gain]
        values += [value for _, value in self.equation if isinstance(value, str | dict)]
        return any("t" in variables_of(value) for value in values)

    def _parts(self) -> Iterator[tuple[str, Any]]:
        yield from zip(self.actuator_names, self.actuators, strict=True)
        yield from zip(self.target_names, self.targets, strict=True)
        for condition in self.conditions:
            if isinstance(condition, OnBoundary):
                yield f"{condition.type_name} condition", condition

    @property
    def resolved_training(self) -> Training:
        """The settings, with `time_input` decided."""
        if self.training.time_input is not None:
            return self.training
        return self.training.replace(time_input=self.varies_in_time)

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        steps = self.duration / self.time_step
        if max(steps, self.start.warm_up / self.time_step) > MAX_STEPS:
            raise ValueError(f"time_step is too short: the limit is {MAX_STEPS:,} steps")
        if steps < 0.999 or abs(steps - round(steps)) > 1e-3:
            raise ValueError(f"duration must be a whole number of time steps, not {steps:.6g}")
        return self

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        equation, mesh = self.equation, self.mesh
        flat = mesh.dimension == mesh.coordinates
        if len(equation.dimensions) < 3 and not (flat and mesh.dimension in equation.dimensions):
            wanted = " or ".join(f"{dimension}D" for dimension in equation.dimensions)
            raise ValueError(f"the equation '{equation.type_name}' needs a flat {wanted} mesh")
        for label, part in self._parts():
            try:
                self._check_part(part)
            except ValueError as error:
                raise ValueError(f"{label}: {error}") from None
        start = self.start.value if isinstance(self.start.value, dict) else {}
        for field in (*self.sensors.fields, *start):
            _check_field(field, equation.evolving)
        for point in (*self.sensors.points, self.sensors.lattice):
            self._check_length("sensors", point)
        return self

    def _check_part(self, part: Any) -> None:
        is_actuator = isinstance(part, Actuator)
        _check_field(part.field, self.equation.forced if is_actuator else self.equation.fields)
        if names := getattr(part, "on", None) or getattr(part, "boundary", None):
            self.mesh.facets(*names)
        if region := getattr(part, "region", None):
            self.mesh.region(region)
        for key in ("center", "lower", "upper"):
            self._check_length(key, getattr(part, key, None))
        for key in ("value", "formula", "where", "flux", "transfer", "ambient"):
            known = [*AXES[: self.mesh.coordinates]]
            known += ["t"] if isinstance(part, Target) and key == "value" else []
            for name in sorted(variables_of(getattr(part, key, None) or 0.0) - set(known)):
                raise ValueError(f"{key}: {unknown_name('variable', name, known)}")

    def _check_length(self, key: str, point: Sequence[float] | None) -> None:
        if point and len(point) != self.mesh.coordinates:
            comma = " Is there a decimal comma?" if len(point) > self.mesh.coordinates else ""
            raise ValueError(
                f"{key} has {len(point)} numbers, and the mesh has {self.mesh.coordinates} "
                f"coordinates.{comma}"
            )


def _check_field(field: str | None, known: Sequence[str]) -> None:
    if field is not None and field not in known:
        raise ValueError(unknown_name("field", field, known))
