"""Names for use in formulas: definitions, and ranges that differ between rollouts."""

from collections.abc import Collection, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import substituted
from idvrl_fem.model.formula import CONSTANTS, FUNCTIONS, WORDS, Expression, normal, parse
from idvrl_fem.model.spec import Count, Number, Spec
from idvrl_fem.model.tables import is_table
from idvrl_fem.model.values import Folded, Value, as_value, variables_of


class Range(Spec):
    """Drawn evenly for each rollout, and again at `jumps` random times within it.

    If `seen`, it is a set-point: an input of the policy.
    """

    min: Number
    max: Number
    seen: bool = False
    jumps: Annotated[Count, Field(ge=0, le=1000)] = 0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("min must not be greater than max")
        return self


def _parameter(value: Any) -> Any:
    if isinstance(value, dict) and not is_table(value):
        return Range(**value)
    return value if isinstance(value, Range) else as_value(value)


Parameter = Annotated[
    float | str | Range,
    PlainValidator(_parameter),
    PlainSerializer(lambda it: it.model_dump(mode="json") if isinstance(it, Range) else it),
]


def is_free_name(name: str | None, fields: Collection[str] = ()) -> bool:
    """Whether formulas can use it."""
    taken = (*AXES, "t", "π", *CONSTANTS, *FUNCTIONS, *WORDS, *fields)
    return bool(name and name.isidentifier() and normal(name) not in taken)


def with_normal_names(parameters: dict[str, Any]) -> dict[str, Any]:
    """A parameter π that only repeats what formulas know is left out."""
    found: dict[str, Any] = {}
    for name, value in parameters.items():
        if normal(name) in found:
            raise ValueError(f"formulas cannot tell '{name}' from '{normal(name)}'. Rename one")
        if not (name == "π" and isinstance(value, float) and abs(value - CONSTANTS["pi"]) < 2e-3):
            found[normal(name)] = value
    return found


def definitions_of(parameters: Mapping[str, Value | Range]) -> dict[str, Value]:
    """Those that are no ranges, with each other put in."""
    given = {name: value for name, value in parameters.items() if not isinstance(value, Range)}
    needs = {name: variables_of(it) & set(given) for name, it in given.items()}
    found: dict[str, Value] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            found[name] = substituted(given[name], found)
    except CycleError as error:
        raise ValueError(f"parameters: {error.args[1][0]} is defined by itself") from None
    return found


def expanded(part: Any, definitions: Mapping[str, Value]) -> Any:
    """Any part of a problem, with the definitions put into each of its formulas."""
    if isinstance(part, Expression):
        return substituted(part, definitions)
    if isinstance(part, Spec):
        return part.model_copy(update={key: expanded(it, definitions) for key, it in part})
    if isinstance(part, dict):
        return {key: expanded(it, definitions) for key, it in part.items()}
    if isinstance(part, list | tuple):
        return type(part)(expanded(it, definitions) for it in part)
    return part


def _leaves(part: Any) -> Iterator[Any]:
    if isinstance(part, Spec | dict):
        part = list(dict(part).values())
    if isinstance(part, list | tuple):
        for own in part:
            yield from _leaves(own)
    else:
        yield part


def formulas_in(part: Any) -> list[Expression]:
    return [it for it in _leaves(part) if isinstance(it, Expression)]


def words_in(part: Any, parameters: Mapping[str, Any]) -> set[str]:
    """The variables and constants of its formulas, and of the `parameters` that those use."""
    words = names_in(part).union(
        *(parse(it).constants for it in formulas_in(part)),
        *(it.constants for it in _leaves(part) if isinstance(it, Folded)),
    )
    others = {name: it for name, it in parameters.items() if name not in words}
    used = [parameters[it] for it in words & set(parameters)]
    return words | words_in(used, others) if used else words


def names_in(part: Any) -> set[str]:
    """The variables of all its formulas."""
    return set().union(*map(variables_of, formulas_in(part)))
