"""Questions about UFL expressions, which need no library."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from idvrl_fem.mesh.mesh import AXES

PRODUCTS = "Product", "Inner", "Dot", "Outer", "Cross"
# These only arrange their first operand's values.
WRAPPERS = "Indexed", "ComponentTensor", "IndexSum", "Conj", "Real", "Variable"
LINEAR_OPERATORS = (
    *("Grad", "Div", "NablaGrad", "NablaDiv", "Curl", "Sym", "Skew", "Trace", "Transposed"),
    *("Deviatoric", "PositiveRestricted", "NegativeRestricted"),
)


def integrands_of(given: Any) -> list[Any]:
    return [it.integrand() for it in given.integrals()] if isinstance(given, ufl.Form) else [given]


def terminals_of(given: Any) -> set[Any]:
    return {it for part in integrands_of(given) for it in traverse_unique_terminals(part)}


def component_names(name: str, shape: tuple[int, ...]) -> list[str]:
    letters = AXES if max(shape, default=0) <= len(AXES) else range(max(shape))
    endings = ("".join(str(letters[k]) for k in index) for index in np.ndindex(shape))
    return [f"{name}_{it}" if it else name for it in endings]


def shaped(components: Sequence[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return components[0]
    size = math.prod(shape[1:])
    return ufl.as_tensor(
        [shaped(components[k * size :][:size], shape[1:]) for k in range(shape[0])]
    )


def parts_of(expression: Any, subspaces: Sequence[Any]) -> list[Any]:
    """As `split` gives them."""
    if len(subspaces) == 1:
        return [expression]
    components = iter([expression[k] for k in range(expression.ufl_shape[0])])
    shapes = (tuple(it.value_shape) for it in subspaces)
    return [shaped([next(components) for _ in np.ndindex(it)], it) for it in shapes]


def parts_read(expression: Any, function: Any, subspaces: Sequence[Any]) -> set[int]:
    """The subspaces of which it reads a Function or an argument."""
    owners = [k for k, it in enumerate(subspaces) for _ in np.ndindex(tuple(it.value_shape))]

    def within(node: Any) -> set[int]:
        if isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] == function:
            index = node.ufl_operands[1][0]
            if len(subspaces) > 1 and isinstance(index, ufl.classes.FixedIndex):
                return {owners[int(index)]}
        if node._ufl_is_terminal_:
            return set(owners) if node in {function} else set()
        return set().union(*map(within, node.ufl_operands))

    return within(expression)


def is_affine(given: Any, unknowns: Collection[Any], changing: Collection[Any] = ()) -> bool:
    """Whether it is affine in these terminals, with slopes that are free of the `changing` ones."""

    def holds(node: Any, terminals: Collection[Any]) -> bool:
        return not terminals_of(node).isdisjoint(terminals)

    def within(node: Any) -> bool:
        if node._ufl_is_terminal_ or not holds(node, unknowns):
            return True
        kind, operands = type(node).__name__, node.ufl_operands
        if kind in ("Sum", "ListTensor", *WRAPPERS, *LINEAR_OPERATORS):
            return all(map(within, operands))
        bound = [k for k, it in enumerate(operands) if holds(it, {*unknowns, *changing})]
        if kind == "Conditional":
            return 0 not in bound and all(map(within, operands[1:]))
        is_linear = len(bound) == 1 and (kind in PRODUCTS or (kind, bound) == ("Division", [0]))
        return is_linear and within(operands[bound[0]])

    return all(map(within, integrands_of(given)))
