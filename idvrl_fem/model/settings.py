"""How a problem is discretized and trained. None of this changes the task."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, PlainSerializer, PlainValidator

from idvrl_fem.model.spec import Count, Positive, Spec

_Part = TypeVar("_Part")


def _coarsen(value: Any) -> str | int:
    value = {True: "auto", False: "off"}[value] if isinstance(value, bool) else str(value)
    if value not in ("auto", "off") and not (value.isdecimal() and int(value) >= 10):
        raise ValueError(f"give auto, off, or a number of nodes from 10 up, not '{value[:60]}'")
    return int(value) if value.isdecimal() else value


@dataclass(frozen=True)
class Discretization:
    """The part of `Training` that turns a problem into a plant."""

    backend: str
    engine: str
    degree: int | None
    element: str
    cells: str
    lumped: bool
    nonlinear: str
    precision: str
    solver: str


class Training(Spec):
    """A problem's default settings. Arguments of `train` and command-line options override them."""

    backend: Literal["fem", "fd"] = "fem"
    engine: Literal["auto", "firedrake", "dolfinx", "skfem"] = "auto"
    degree: Annotated[Count, Field(ge=1, le=3)] | None = None
    element: Literal["cg", "dg"] = "cg"
    cells: Literal["simplices", "own"] = "simplices"
    lumped: bool = False
    nonlinear: Literal["auto", "explicit", "implicit"] = "auto"
    iterations: Annotated[Count, Field(ge=0, le=10_000_000)] | None = None
    rollouts: Annotated[Count, Field(ge=2)] = 50
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    update: Literal["tempered", "kl", "paper"] = "tempered"
    inner_product: Literal["mass", "pointwise"] = "mass"
    policy: Literal["auto", "fnn", "cnn", "rnn", "linear"] = "auto"
    time_input: bool | None = None
    learning_rate: Positive | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    precision: Literal["auto", "float32", "float64"] = "auto"
    solver: Literal["auto", "direct", "multigrid", "petsc"] = "auto"
    coarsen: Annotated[
        Literal["auto", "off"] | int, PlainValidator(_coarsen), PlainSerializer(lambda it: it)
    ] = "auto"
    as_printed: bool = False

    def part(self, kind: type[_Part]) -> _Part:
        """The dataclass `kind`, filled from the keys of its names. Each layer gets only its own."""
        return kind(**{it.name: getattr(self, it.name) for it in fields(kind)})  # type: ignore[arg-type]
