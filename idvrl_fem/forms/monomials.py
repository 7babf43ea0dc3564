"""Multiply an integrand out, to find the terms of u and u_old that cancel when those are equal."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl

from idvrl_fem.forms.expressions import LINEAR_OPERATORS, PRODUCTS, WRAPPERS, terminals_of
from idvrl_fem.forms.library import Library

_MOST = 200  # A product with more terms is left as it is.
_INDEX = re.compile(r"i_\{?\d+\}?")


class Factor(NamedTuple):
    """A literal number or a scalar Constant, to a `power`. `value` is that power's."""

    base: Any
    power: float
    value: float


class Monomial(NamedTuple):
    """`key` spells what is left without the `factors`, with u for u_old. `olds` counts those."""

    expression: Any
    factors: tuple[Factor, ...] = ()
    key: tuple[str, ...] = ()
    olds: int = 0

    @property
    def coefficient(self) -> float:
        return math.prod(it.value for it in self.factors)

    def power_of(self, constant: Any) -> float:
        return sum(it.power for it in self.factors if it.base is constant)


class Expansion:
    """`renewed` takes each Function of old values to the same field of u."""

    def __init__(self, library: Library, renewed: Mapping[Any, Any]) -> None:
        self._library, self._renewed = library, dict(renewed)

    def of(self, node: Any) -> list[Monomial]:
        kind, operands = type(node).__name__, node.ufl_operands
        if factor := self._as_factor(node):
            return [Monomial(node, (factor,))]
        if kind == "Sum":
            return [it for own in operands for it in self.of(own)]
        if kind in (*PRODUCTS, "Division"):
            return self._of_product(node)
        if kind == "Variable":
            return self.of(operands[0])
        if kind not in (*WRAPPERS, *LINEAR_OPERATORS):
            return [self._whole(node)]
        indices = operands[1] if kind == "Indexed" else ()
        fixed = [str(it) for it in indices if isinstance(it, ufl.classes.FixedIndex)]
        if fixed and operands[0]._ufl_is_terminal_:
            return [self._whole(node)]
        found, name = self.of(operands[0]), "".join(fixed) if kind in WRAPPERS else kind
        if kind in LINEAR_OPERATORS:  # UFL cannot differentiate a plain number.
            found = [it for it in found if it.key]
        return [
            it._replace(
                expression=node._ufl_expr_reconstruct_(it.expression, *operands[1:]),
                key=(f"{name}{it.key}",) if name else it.key,
            )
            for it in found
        ]

    def _of_product(self, node: Any) -> list[Monomial]:
        left, right = map(self.of, node.ufl_operands)
        if isinstance(node, ufl.classes.Division):
            below = self._whole(node.ufl_operands[1]) if right[1:] else right[0]
            inverses = tuple(
                Factor(it.base, -it.power, 1 / (it.value or 1)) for it in below.factors
            )
            right = [below._replace(factors=inverses, key=tuple(f"/{it}" for it in below.key))]
        if len(left) * len(right) > _MOST:
            return [self._whole(node)]
        return [
            Monomial(
                node._ufl_expr_reconstruct_(a.expression, b.expression),
                a.factors + b.factors,
                tuple(sorted(a.key + b.key)),
                a.olds + b.olds,
            )
            for a, b in itertools.product(left, right)
        ]

    def _as_factor(self, node: Any) -> Factor | None:
        if isinstance(node, ufl.classes.RealValue):
            return Factor(node, 1, float(node))
        if self._library.is_constant(node) and not node.ufl_shape:
            return Factor(node, 1, self._library.value(node).item())
        if isinstance(node, ufl.classes.Power):
            base, power = node.ufl_operands
            own = self._as_factor(base)
            if own and own.value > 0 and isinstance(power, ufl.classes.RealValue):
                return Factor(own.base, own.power * float(power), own.value ** float(power))
        return None

    def _whole(self, node: Any) -> Monomial:
        is_old = not terminals_of(node).isdisjoint(self._renewed)
        text = str(ufl.replace(node, self._renewed) if is_old else node)
        return Monomial(node, (), (_INDEX.sub("i", text),), int(is_old))


def cancelling(monomials: list[Monomial]) -> list[tuple[Monomial, Monomial]]:
    """Pairs that differ only in their sign and in their time level, the newer one first."""
    found, free = [], sorted(monomials, key=lambda it: it.olds)
    while free:
        new = free.pop(0)
        for k, old in enumerate(free):
            is_alike = old.key == new.key and old.olds > new.olds and new.coefficient != 0
            if is_alike and math.isclose(old.coefficient, -new.coefficient, rel_tol=1e-9):
                found.append((new, free.pop(k)))
                break
    return found
