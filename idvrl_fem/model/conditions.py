"""Boundary conditions. A boundary with none has no flux through it."""

from typing import Annotated, Literal

from pydantic import Field

from idvrl_fem.model.algebra import combined
from idvrl_fem.model.spec import Listed, Names, Typed
from idvrl_fem.model.values import Coefficient, Value

STEFAN_BOLTZMANN = 5.670374419e-8


class Condition(Typed):
    pass


class OnBoundary(Condition):
    """`field` defaults to every field that the noise drives."""

    on: Annotated[Names, Field(min_length=1)]
    field: str | None = None

    def inflow(self, field: str) -> Coefficient:
        """The flux into this field, as a formula."""
        return 0.0


del Condition.kinds[OnBoundary.type_name]


class Dirichlet(OnBoundary, name="dirichlet"):
    """u = value. Where two such boundaries meet, the later one holds."""

    value: Value = 0.0


class Neumann(OnBoundary, name="neumann"):
    """ε ∂u/∂n = flux, with n the outward normal: a positive flux flows in."""

    flux: Value = 0.0

    def inflow(self, field: str) -> Coefficient:
        return self.flux


class Robin(OnBoundary, name="robin"):
    """ε ∂u/∂n = transfer · (ambient − u)."""

    transfer: Value
    ambient: Value = 0.0

    def inflow(self, field: str) -> Coefficient:
        return combined("h * (a - u)", h=self.transfer, a=self.ambient, u=field)


class Radiation(OnBoundary, name="radiation"):
    """ε ∂u/∂n = emissivity · σ · (ambient⁴ − u⁴), in SI units: in kelvin, unless `celsius`."""

    emissivity: Value
    ambient: Value
    celsius: bool = False

    def inflow(self, field: str) -> Coefficient:
        law = f"{STEFAN_BOLTZMANN} * share * (((a + zero)^2)^2 - ((u + zero)^2)^2)"
        zero = 273.15 * self.celsius
        return combined(law, share=self.emissivity, a=self.ambient, u=field, zero=zero)


class Periodic(Condition, name="periodic"):
    """Joins opposite sides of the bounding box. Their nodes must match."""

    axes: Annotated[tuple[Literal["x", "y", "z"], ...], Listed] = ("x",)
