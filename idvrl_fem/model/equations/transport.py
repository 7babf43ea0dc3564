"""Fields that diffuse, drift and react: heat, and systems of several."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import combined
from idvrl_fem.model.equation import Equation, PointValues, Term
from idvrl_fem.model.parameters import is_free_name
from idvrl_fem.model.spec import Spec
from idvrl_fem.model.tables import is_table
from idvrl_fem.model.values import Coefficient, as_value, variables_of
from idvrl_fem.runtime.arrays import Batch


def _by_region(read: Any) -> Any:
    def validate(value: Any) -> Any:
        if isinstance(value, dict) and not is_table(value):
            return {str(name): read(entry) for name, entry in value.items()}
        return read(value)

    return Annotated[Any, PlainValidator(validate), PlainSerializer(lambda value: value)]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _vector(value: Any) -> Any:
    return [as_value(entry) for entry in (value if _is_list(value) else [value])]


def _tensor(value: Any) -> Any:
    if not _is_list(value):
        return as_value(value)
    if not (len(value) and all(map(_is_list, value))):
        return _vector(value)
    rows = [_vector(row) for row in value]
    if rows != [list(column) for column in zip(*rows, strict=False)]:
        raise ValueError(
            'a matrix must be square and symmetric. For a table, write { table = [...], of = "u" }'
        )
    if not any(isinstance(it, str) for row in rows for it in row):
        sizes = np.linalg.eigvalsh(rows)
        if sizes[0] < -1e-12 * sizes[-1]:
            raise ValueError("this matrix would conduct backwards along some direction")
    return rows


Vector: Any = _by_region(_vector)
Tensor: Any = _by_region(_tensor)


def _entry(given: Any, row: int, column: int) -> Coefficient:
    """Of a matrix that may be given by its diagonal, or by one value for all of that."""
    if isinstance(given, dict):
        return {name: _entry(entry, row, column) for name, entry in given.items()}  # type: ignore[misc]
    given = given[row] if isinstance(given, list) else given
    found: Coefficient = (
        given[column] if isinstance(given, list) else given if row == column else 0.0
    )
    return found


def _lengths(given: Any) -> set[int]:
    entries = given.values() if isinstance(given, dict) else [given]
    return {len(entry) for entry in entries if isinstance(entry, list)}


class Material(Spec):
    """capacity · (u_t + velocity·∇u) = ∇·(conductivity ∇u) − loss · u, for one field.

    `diffusivity` stands for the conductivity of a material whose capacity is 1.
    """

    diffusivity: Tensor | None = None
    conductivity: Tensor | None = None
    capacity: Coefficient = 1.0
    loss: Coefficient = 0.0
    velocity: Vector | None = None

    @model_validator(mode="after")
    def _one_material_law(self) -> Self:
        self._at_most_one("diffusivity", "conductivity")
        if self.diffusivity is not None and self.capacity != 1:
            raise ValueError("with a capacity, give conductivity in place of diffusivity")
        return self

    def _check_axes(self, coordinates: int) -> None:
        for key in ("diffusivity", "conductivity", "velocity"):
            for length in _lengths(getattr(self, key)) - {coordinates}:
                raise ValueError(f"{key} has {length} entries, and the mesh has {coordinates} axes")

    def _terms_of(self, field: str) -> list[Term]:
        spread = next(it for it in (self.diffusivity, self.conductivity, 1.0) if it is not None)
        even = _entry(spread, 0, 0)
        terms = [Term("rate", self.capacity, field), Term("diffusion", even, field)]
        terms.append(Term("value", self.loss, field))
        for row, column in np.ndindex((max(_lengths(spread), default=0),) * 2):
            entry = _entry(spread, row, column)
            if entry != (even if row == column else 0):
                rest = combined("entry - even", entry=entry, even=even) if row == column else entry
                terms.append(Term("cross_diffusion", rest, field, axis=column, across=row))
        for axis in range(max(_lengths(self.velocity), default=0)):
            flow = combined("c * v", c=self.capacity, v=_entry(self.velocity, axis, axis))
            terms.append(Term("transport", flow, field, axis=axis))
        return terms


class Heat(Material, Equation, name="heat"):
    """capacity · (u_t + velocity·∇u) = ∇·(conductivity ∇u) − loss · u + heating.

    Each may be a formula of x, y, z, t and u. `conductivity` may be a diagonal or a matrix.
    `diffusivity` stands for the conductivity of a material whose capacity is 1.
    """

    heating: Coefficient = 0.0

    def terms(self) -> list[Term]:
        return self._terms_of("u")

    @property
    def _is_stepped_whole(self) -> bool:
        """As in format 1, where even the linear part of such a heating is explicit."""
        return {"u"} <= variables_of(self.heating) <= {*AXES, "t", "u"}

    def formulas(self) -> dict[str, Coefficient]:
        return {} if self._is_stepped_whole else {"u": self.heating}

    def source(self, at: PointValues) -> dict[str, Batch]:
        return {"u": at.coefficient(self.heating)} if self._is_stepped_whole else {}


class Unknown(Material):
    source: Coefficient = 0.0


class System(Equation, name="system"):
    """Named fields, each with the keys of `Heat`, and a `source` that may use all of them."""

    unknowns: Annotated[dict[str, Unknown], Field(min_length=1, max_length=50)]

    @model_validator(mode="after")
    def _usable_names(self) -> Self:
        for name in self.unknowns:
            if not is_free_name(name):
                raise ValueError(f"'{name}' cannot name a field: formulas need an unused word")
        return self

    @property
    def fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.unknowns)

    def _check_axes(self, coordinates: int) -> None:
        for unknown in self.unknowns.values():
            unknown._check_axes(coordinates)

    def terms(self) -> list[Term]:
        return [term for name, it in self.unknowns.items() for term in it._terms_of(name)]

    def formulas(self) -> dict[str, Coefficient]:
        return {name: unknown.source for name, unknown in self.unknowns.items()}
