"""Values that vary in space: a number, a formula, or a table of those."""

import numbers
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from idvrl_fem.mesh.mesh import AXES, Mesh
from idvrl_fem.model.formula import Expression, parse
from idvrl_fem.model.point_values import AtPoints, as_data, at_points
from idvrl_fem.model.tables import FromFile, formula_of, is_table
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError

ELSEWHERE = "default"


class Folded(float):
    """The value of a formula that has no variables, but these `constants`."""

    constants: set[str]


def _folded(text: str) -> float:
    number = as_value(float(parse(text)({})))
    if not parse(text).constants:
        return float(number)
    found = Folded(number)
    found.constants = parse(text).constants
    return found


def as_value(value: Any) -> float | str:
    if isinstance(value, FromFile):
        return value
    if is_table(value):
        return formula_of(value)
    if isinstance(value, str):
        return Expression(value) if parse(value).variables else _folded(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"a number or a formula in quotes is needed, not {str(value)[:60]}")
    number: Any = value  # Compared as it is, since a huge integer has no float.
    if not abs(number) < 1e308:
        raise ValueError("the value is not finite")
    return float(number)


def _table(value: Any) -> float | str | dict[str, float | str]:
    if isinstance(value, dict) and not is_table(value):
        return {str(name): as_value(entry) for name, entry in value.items()}
    return as_value(value)


_AS_IT_IS = PlainSerializer(lambda value: value)
Value = Annotated[float | str, PlainValidator(as_value), _AS_IT_IS]
# One value, or one for each region (for coefficients) or each field (for the start).
Coefficient = Annotated[float | str | dict[str, float | str], PlainValidator(_table), _AS_IT_IS]


def _or_array(value: Any) -> Any:
    return at_points(value) or as_value(value)


def _arrays(value: Any) -> Any:
    if isinstance(value, dict) and not is_table(value):
        return {str(name): _or_array(entry) for name, entry in value.items()}
    return _or_array(value)


# Like those two, but each value may also be `AtPoints`, which `sample` takes as well.
FieldValue = Annotated[Any, PlainValidator(_or_array), PlainSerializer(as_data)]
FieldValues = Annotated[Any, PlainValidator(_arrays), PlainSerializer(as_data)]


def variables_of(value: Coefficient) -> set[str]:
    if isinstance(value, dict):
        return set().union(*map(variables_of, value.values()))
    return parse(value).variables if isinstance(value, str) else set()


def has_jumps(value: Coefficient) -> bool:
    if isinstance(value, dict):
        return any(map(has_jumps, value.values()))
    return isinstance(value, str) and parse(value).has_jumps


def sample(value: Value | AtPoints, points: Floats, **more: float) -> Floats:
    """The value at each point. It must be finite."""
    if isinstance(value, AtPoints):
        return value.at(points).copy()
    if not isinstance(value, str):
        return np.full(len(points), value)
    result = np.broadcast_to(
        parse(value)(dict(zip(AXES, points.T, strict=False)) | more), len(points)
    )
    if not np.isfinite(result).all():
        place = ", ".join(f"{x:.6g}" for x in points[np.argmin(np.isfinite(result))])
        raise InputError(f"the formula '{value[:200]}' is not finite at ({place})")
    return result.astype(float)


def of_ranges(formulas: Sequence[Value], names: Sequence[str], values: Floats) -> Floats:
    """A row for each formula. `values` has a row for each of the ranges `names`."""
    known, found = dict(zip(names, values, strict=True)), np.empty((len(formulas), values.shape[1]))
    for row, formula in zip(found, formulas, strict=True):
        row[:] = parse(formula)(known) if isinstance(formula, str) else formula
    return found


def sample_by_region(
    value: Coefficient, mesh: Mesh, points: Floats, cells: Ints | None, **more: float
) -> Floats:
    """The value at points that lie in `cells`. Where regions overlap, the later entry wins."""
    if not isinstance(value, dict):
        return sample(value, points, **more)
    if cells is None:
        raise InputError("a table by region has no value at the nodes. Use a formula")
    result = np.full(len(points), np.nan)
    for name in sorted(value, key=lambda name: name != ELSEWHERE):
        everywhere = name == ELSEWHERE and name not in mesh.regions
        inside = slice(None) if everywhere else np.isin(cells, mesh.region(name))
        result[inside] = sample(value[name], points[inside], **more)
    if np.isnan(result).any():
        unnamed = ", ".join(name for name in mesh.regions if name not in value) or "none"
        raise InputError(
            f"the table {value} leaves part of the mesh without a value. Add the other regions "
            f"({unnamed}), or `{ELSEWHERE}`"
        )
    return result
