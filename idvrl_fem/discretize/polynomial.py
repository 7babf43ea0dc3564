"""Find out whether the sources and fluxes are polynomials, by running them on symbols."""

import ast
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

from idvrl_fem.model.equation import Equation
from idvrl_fem.model.formula import OPERATORS, parse
from idvrl_fem.model.values import Coefficient

# A field, and the axis of a derivative, if any.
Symbol = tuple[str, int | None]


class Polynomial:
    """`terms` has the coefficient of each product of symbols, which are given by their numbers."""

    __array_ufunc__ = None

    def __init__(self, terms: dict[tuple[int, ...], float]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, value: Any) -> "Polynomial":
        if isinstance(value, Real):
            return cls({(): float(value)})
        if not isinstance(value, Polynomial):
            raise TypeError("not a polynomial")
        return value

    def __add__(self, other: Any) -> "Polynomial":
        theirs = self.of(other).terms
        return Polynomial(
            {it: self.terms.get(it, 0.0) + theirs.get(it, 0.0) for it in self.terms | theirs}
        )

    def __mul__(self, other: Any) -> "Polynomial":
        terms: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for theirs, factor in self.of(other).terms.items():
            for ours, coefficient in self.terms.items():
                terms[tuple(sorted(ours + theirs))] += factor * coefficient
        return Polynomial(dict(terms))

    def __pow__(self, power: int) -> "Polynomial":
        if power not in range(1, 5):
            raise TypeError("not a polynomial of low degree")
        return self if power == 1 else self * self ** (power - 1)

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -self.of(other)

    def __rsub__(self, other: Any) -> "Polynomial":
        return -self + other

    def __truediv__(self, other: float) -> "Polynomial":
        return self * (1 / other)

    def __eq__(self, other: object) -> bool:
        raise TypeError("a symbol has no value")

    __radd__, __rmul__ = __add__, __mul__


class _Symbols:
    """Stands in for `PointValues`. It has no time."""

    def __init__(self, fields: Sequence[str]) -> None:
        self.numbers: dict[Symbol, int] = {}
        self._fields = fields

    def derivative(self, field: str = "u", axis: int | None = 0) -> Polynomial:
        return Polynomial({(self.numbers.setdefault((field, axis), len(self.numbers)),): 1.0})

    def value(self, field: str = "u") -> Polynomial:
        return self.derivative(field, None)

    def coefficient(self, value: Any) -> Polynomial:
        return self._of(parse(value).tree) if isinstance(value, str) else Polynomial.of(value)

    def _of(self, node: ast.expr) -> Polynomial:
        """A product of sums is not multiplied out, since a user's may well have large offsets."""
        match node:
            case ast.Constant(int() | float() as number):
                return Polynomial.of(number)
            case ast.Name(name) if name in self._fields:
                return self.value(name)
            case ast.UnaryOp(ast.USub(), operand):
                return -self._of(operand)
            case ast.BinOp(left, ast.Pow(), ast.Constant(int() as power)):
                if len((base := self._of(left)).terms) == 1:
                    return base**power
            case ast.BinOp(left, ast.Div(), ast.Constant(int() | float() as number)):
                return self._of(left) / number
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() as sign, right):
                sides = self._of(left), self._of(right)
                if not isinstance(sign, ast.Mult) or any(len(it.terms) == 1 for it in sides):
                    return Polynomial.of(OPERATORS[type(sign)](*sides))
        raise TypeError("not a polynomial")


def polynomials_of(
    equation: Equation | None, sources: Sequence[tuple[str, Coefficient]], fields: Sequence[str]
) -> tuple[list[Symbol], dict[Symbol, Polynomial]] | None:
    """The symbols, and the density for each test function and derivative of one."""
    at: Any = _Symbols(fields)
    try:
        found: dict[Symbol, Any] = {}
        if equation is not None:
            found |= {(row, None): it for row, it in equation.source(at).items()}
            for row, flux in equation.flux(at).items():
                found |= {(row, axis): density for axis, density in enumerate(flux)}
        for row, value in sources:
            found[row, None] = at.coefficient(value) + found.get((row, None), Polynomial({}))
        densities = {test: Polynomial.of(density) for test, density in found.items()}
    except Exception:  # A user's code may do anything with what it takes for an array.
        return None
    # Multiplied out, a high power of a difference would lose its digits.
    degrees = [len(it) for density in densities.values() for it in density.terms]
    is_safe = all(() not in it.terms or len(it.terms) < 3 for it in densities.values())
    return (list(at.numbers), densities) if is_safe and 0 < max(degrees, default=0) < 5 else None
