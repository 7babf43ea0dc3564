"""A problem whose equation the user has written in UFL."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, InstanceOf, PlainSerializer, model_validator

from idvrl_fem.forms.system import System
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.equation import Equation, PointValues, Term
from idvrl_fem.model.parts import Actuator
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.spec import Count, Listed, Names, Typed
from idvrl_fem.model.values import Value, variables_of
from idvrl_fem.runtime.arrays import Batch


class FormEquation(Equation, name="ufl"):
    """What a run folder can say of the model. Pictures show the length of the fields `drawn`.

    `constants` has a formula for each named Constant. With `u_old`, it `has_own_scheme`.
    """

    element: str
    names: Names
    with_rate: Names
    driven: Names
    drawn: Names
    varies: bool = False
    extra_source: Value = 0.0
    constants: dict[str, Value] = Field(default_factory=dict)
    has_own_scheme: bool = False

    @property
    def fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.names

    @property
    def evolving(self) -> tuple[str, ...]:
        return self.with_rate

    @property
    def forced(self) -> tuple[str, ...]:
        return self.driven

    @property
    def shown_name(self) -> str:  # type: ignore[override]
        return f"|{self.drawn[0].rpartition('_')[0]}|" if self.drawn[1:] else self.drawn[0]

    def terms(self) -> Sequence[Term]:
        return ()

    def source(self, at: PointValues) -> Mapping[str, Batch]:
        return {self.names[0]: at.coefficient(self.extra_source)} if self.extra_source else {}

    def shown(self, at: PointValues) -> Batch:
        values = [at.value(name) for name in self.drawn]
        return sum(value**2 for value in values) ** 0.5 if values[1:] else values[0]


del Equation.kinds[FormEquation.type_name]  # A problem file cannot hold one.


class FormActuator(Actuator):
    """It has a shape, or else the system's profile of the number `function`."""

    function: Annotated[Count, Field(ge=0)] | None = None

    @property
    def has_profile(self) -> bool:
        return self.function is not None or super().has_profile


def _as_data(part: Any) -> Any:
    return dict(part) if isinstance(part, Actuator) else part


def _without_type(part: Any) -> Any:
    return {k: v for k, v in part.items() if k != "type"} if isinstance(part, dict) else part


class FormProblem(Problem):
    """`system` is None if it was read from a run folder that could not hold it."""

    equation: Annotated[
        FormEquation, BeforeValidator(_without_type), PlainSerializer(Typed.to_data)
    ]
    actuators: Annotated[
        Sequence[Annotated[FormActuator, BeforeValidator(_as_data)]],
        Listed,
        Field(max_length=1000),
    ] = ()
    system: Annotated[InstanceOf[System] | None, Field(exclude=True, repr=False)] = None
    signature: Annotated[tuple[float, ...], Field(exclude=True, repr=False)] = ()
    is_discrete: ClassVar[bool] = True

    @property
    def varies_in_time(self) -> bool:
        return self.equation.varies or super().varies_in_time

    @property
    def periods(self) -> list[float]:
        own = self.system.elements.periods if self.system else ()
        return list(own) if any(own) else super().periods

    @property
    def has_cost(self) -> bool:
        return bool(self.targets or self.system is None or self.system.cost)

    def signed(self) -> Self:
        assert self.system is not None
        return self.replace(signature=self.system.signature(0.37 * self.duration))

    @model_validator(mode="after")
    def _fits_the_system(self) -> Self:
        numbers = [it.function for it in self.actuators if it.function is not None]
        if self.system is not None and max(numbers, default=-1) >= len(self.system.profiles):
            raise ValueError("an actuator belongs to another model")
        if self.equation.has_own_scheme and self.scheme == "midpoint":
            raise ValueError("scheme: a residual with u_old is its own scheme. Leave this out")
        for name, value in self.expanded().equation.constants.items():
            for other in variables_of(value) & {*AXES, *self.equation.fields}:
                raise ValueError(f"parameters: {name} is a Constant, and cannot depend on {other}")
        return self
