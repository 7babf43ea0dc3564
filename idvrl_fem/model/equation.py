"""How an equation is stated: linear terms, plus a pointwise source and flux."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol

from idvrl_fem.model.conditions import Condition
from idvrl_fem.model.spec import Typed
from idvrl_fem.model.values import Coefficient
from idvrl_fem.runtime.arrays import Batch

TermKind = Literal[
    "rate", "value", "diffusion", "cross_diffusion", "derivative", "transport", "weak_derivative"
]
Scheme = Literal["euler", "midpoint"]


@dataclass(frozen=True)
class Term:
    """A linear term on the left side of the equation for the field `row`, acting on `of`.

    With c the coefficient, w the field `of` (by default `row`) and v the test function:

        rate              c ∂w/∂t        ∫ c ẇ v
        value             c w            ∫ c w v
        diffusion         −∇·(c ∇w)      ∫ c ∇w·∇v
        cross_diffusion   −∂(c ∂w)       ∫ c ∂w/∂x_axis ∂v/∂x_across
        derivative        c ∂w/∂x_axis   ∫ c ∂w v
        transport         the same, with upwinding where the mesh is too coarse for it
        weak_derivative   ∂(c w)/∂x_axis −∫ c w ∂v
    """

    kind: TermKind
    coefficient: Coefficient = 1.0
    row: str = "u"
    of: str | None = None
    axis: int = 0
    across: int = 0


class PointValues(Protocol):
    """The state at many points, for all rollouts. Arrays are shaped (points, rollouts)."""

    @property
    def t(self) -> float: ...

    def value(self, field: str = "u") -> Batch: ...

    def derivative(self, field: str = "u", axis: int = 0) -> Batch: ...

    def coefficient(self, value: Coefficient) -> Batch:
        """A number, a table by region, or a formula of x, y, z, t and the fields."""


class Equation(Typed):
    """Σ terms = source − ∇·flux + G (Φ + Ẇ/√ρ), for each field.

    A subclass declares its parameters as annotated attributes. It overrides `terms`, and `source`
    or `flux` if it is nonlinear. Plain arithmetic in those runs on both NumPy and torch.
    """

    fields: ClassVar[tuple[str, ...]] = ("u",)
    # The fields that control and noise act on. By default, all that have a rate.
    forced_fields: ClassVar[tuple[str, ...] | None] = None
    # Fields that stay piecewise linear when the others are quadratic, as in Taylor-Hood.
    lower_order_fields: ClassVar[tuple[str, ...]] = ()
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    scheme: ClassVar[Scheme] = "euler"
    shown_name: ClassVar[str | None] = None

    def terms(self) -> Sequence[Term]:
        raise NotImplementedError

    def formulas(self) -> Mapping[str, Coefficient]:
        """Sources as formulas, by field. Unlike `source`, their linear parts are implicit."""
        return {}

    def _check_axes(self, coordinates: int) -> None:
        pass

    def source(self, at: PointValues) -> Mapping[str, Batch]:
        """f₀ for each field that has one: it adds ∫ f₀ v to the right side."""
        return {}

    def flux(self, at: PointValues) -> Mapping[str, Sequence[Batch]]:
        """f₁ for each field that has one, an array for each axis: it adds ∫ f₁·∇v."""
        return {}

    def conditions(self) -> Sequence[Condition]:
        """Boundary conditions that follow from the equation's own parameters."""
        return ()

    def shown(self, at: PointValues) -> Batch:
        """The scalar that pictures show, under the label `shown_name`."""
        return at.value(self.fields[0])

    @property
    def evolving(self) -> tuple[str, ...]:
        """The fields that have a time derivative."""
        rows = {term.row for term in self.terms() if term.kind == "rate"}
        return tuple(field for field in self.fields if field in rows)

    @property
    def forced(self) -> tuple[str, ...]:
        return self.forced_fields or self.evolving
