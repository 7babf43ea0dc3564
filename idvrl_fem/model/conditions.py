"""Boundary conditions. A boundary with none has no flux through it."""

from typing import Annotated, Literal

from pydantic import Field

from idvrl_fem.model.spec import Listed, Names, Typed
from idvrl_fem.model.values import Value


class Condition(Typed):
    pass


class OnBoundary(Condition):
    """`field` defaults to every field that the noise drives."""

    on: Annotated[Names, Field(min_length=1)]
    field: str | None = None


del Condition.kinds[OnBoundary.type_name]


class Dirichlet(OnBoundary, name="dirichlet"):
    """u = value. Where two such boundaries meet, the later one holds."""

    value: Value = 0.0


class Neumann(OnBoundary, name="neumann"):
    """ε ∂u/∂n = flux, with n the outward normal: a positive flux flows in."""

    flux: Value = 0.0


class Robin(OnBoundary, name="robin"):
    """ε ∂u/∂n = transfer · (ambient − u)."""

    transfer: Value
    ambient: Value = 0.0


class Periodic(Condition, name="periodic"):
    """Joins opposite sides of the bounding box. Their nodes must match."""

    axes: Annotated[tuple[Literal["x", "y", "z"], ...], Listed] = ("x",)
