"""Interval arithmetic: what a formula can do within boxes, however narrow its features are."""

import ast
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from idvrl_fem.model.formula import CONSTANTS, OPERATORS, Formula, numbers_in

_LOW_POWER = 6  # Gauss's rules take polynomials up to about this degree in their stride.


class Interval(NamedTuple):
    """`rough` bounds the part that Gauss's rule may miss: a jump, a kink, or a narrow peak."""

    low: Any
    high: Any
    rough: Any = 0.0

    @property
    def width(self) -> Any:
        return np.where(self.high > self.low, self.high - self.low, 0.0)

    @property
    def size(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def nearest(self) -> Any:
        """Its distance from zero."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)


def inside(first: Any, second: Any) -> Interval:
    """Between two ends, and without them: a jump right at an end belongs to neither side."""
    margin = np.minimum(
        1e-9 * (length := np.abs(second - first)) + 1e-15 * np.abs(first), length / 2
    )
    return Interval(np.minimum(first, second) + margin, np.maximum(first, second) - margin)


def bounds_of(formula: Formula, boxes: Mapping[str, Interval]) -> Interval:
    """The arrays broadcast. The result may be wider than the truth, but never narrower."""
    constants = {name: Interval(value, value) for name, value in CONSTANTS.items()}
    with np.errstate(all="ignore"):
        return _of(formula.tree, {**boxes, **constants})


def _times(first: Any, second: Any) -> Any:
    return np.where((first == 0) | (second == 0), 0.0, np.multiply(first, second))


def _result(low: Any, high: Any, is_smooth: Any, rough: Any) -> Interval:
    width = Interval(low, high).width
    return Interval(low, high, np.where(is_smooth, np.fmin(rough, width), width))


def _mapped(a: Interval, first: Any, second: Any, is_smooth: Any) -> Interval:
    """A function of `a` with these extremes. It stretches the rough part as it does the whole."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    share = np.where(a.rough > 0, a.rough / np.maximum(a.width, 1e-300), 0.0)
    return _result(low, high, is_smooth, _times(high - low, share))


def _sum(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high, a.rough + b.rough)


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.rough)


def _product(a: Interval, b: Interval) -> Interval:
    ends = [_times(first, second) for first in a[:2] for second in b[:2]]
    rough = _times(a.size, b.rough) + _times(b.size, a.rough)
    return _result(reduce(np.minimum, ends), reduce(np.maximum, ends), True, rough)


def _quotient(a: Interval, b: Interval) -> Interval:
    has_pole = b.nearest == 0
    ends = (np.where(has_pole, k * np.inf, np.divide(1.0, it)) for k, it in ((-1, b[0]), (1, b[1])))
    return _product(a, _mapped(b, next(ends), next(ends), 2 * b.width < b.nearest))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) or b.low != b.high or b.low % 1:
        return _function("exp", _product(b, _function("log", a)))
    if b.low < 0:
        return _quotient(Interval(1.0, 1.0), _power(a, _negative(b)))
    ends = a[:2] if b.low % 2 else (a.nearest, a.size)
    is_smooth = (b.low <= _LOW_POWER) | (b.low * a.width <= a.nearest)
    return _mapped(a, np.power(ends[0], b.low), np.power(ends[1], b.low), is_smooth)


def _remainder(a: Interval, b: Interval) -> Interval:
    turns = _function("floor", _quotient(a, b))
    plain = _sum(a, _negative(_product(b, turns)))
    whole = Interval(np.minimum(b.low, 0), np.maximum(b.high, 0))
    return _choice(turns.width == 0, plain, whole._replace(rough=whole.width))


def _choice(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(*(np.where(condition, *pair) for pair in zip(a, b, strict=True)))


def _truth(is_sure: Any, is_possible: Any) -> Interval:
    low, high = np.asarray(is_sure, dtype=float), np.asarray(is_possible, dtype=float)
    return Interval(low, high, high - low)


def _is_true(a: Interval) -> Interval:
    return _truth(a.nearest > 0, a.size > 0)


def _greater(a: Interval, b: Interval) -> Interval:
    low, high = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    rough = np.where(a.low >= b.high, a.rough, b.rough)
    return _result(low, high, (a.low >= b.high) | (b.low >= a.high), rough)


def _lesser(a: Interval, b: Interval) -> Interval:
    return _negative(_greater(_negative(a), _negative(b)))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    either = _result(np.fmin(a.low, b.low), np.fmax(a.high, b.high), False, 0.0)
    return _choice(condition.nearest > 0, a, _choice(condition.size > 0, either, b))


def _sine(a: Interval, phase: float = 0.0) -> Interval:
    def holds(angle: float) -> Any:
        turns = [(it + phase - angle) / (2 * math.pi) for it in a[:2]]
        return np.floor(turns[1]) >= turns[0]

    ends = np.sin(a.low + phase), np.sin(a.high + phase)
    low = np.where(holds(-math.pi / 2), -1.0, np.minimum(*ends))
    return _mapped(a, low, np.where(holds(math.pi / 2), 1.0, np.maximum(*ends)), a.width <= 1)


def _angle(y: Interval, x: Interval) -> Interval:
    ends = [np.arctan2(first, second) for first in y[:2] for second in x[:2]]
    is_cut = (x.low <= 0) & (y.nearest == 0) & (y.width + x.width > 0)
    low = np.where(is_cut, -math.pi, reduce(np.minimum, ends))
    high = np.where(is_cut, math.pi, reduce(np.maximum, ends))
    return _result(low, high, high - low < 0.5, _times(high - low, x.rough + y.rough > 0))


def _table(a: Interval, places: Any, values: Any) -> Interval:
    """It cannot stray farther than its total variation lets it."""
    variation = np.append(0.0, np.abs(np.diff(values)).cumsum())
    first, second, before, after = (
        np.interp(it, places, column) for column in (values, variation) for it in a[:2]
    )
    middle, reach = (first + second) / 2, (after - before) / 2
    has_no_corner = np.searchsorted(places, a.low, "right") >= np.searchsorted(places, a.high)
    low = np.maximum(middle - reach, values.min())
    return _mapped(a, low, np.minimum(middle + reach, values.max()), has_no_corner)


def _function(name: str, a: Interval) -> Interval:
    """Of one argument."""
    if name in ("sin", "cos"):
        return _sine(a, math.pi / 2 * (name == "cos"))
    if name == "tan":
        return _quotient(_sine(a), _sine(a, math.pi / 2))
    ends, is_smooth = a[:2], a.width <= 1
    if name in ("abs", "cosh"):
        ends = a.nearest, a.size
        is_smooth = is_smooth if name == "cosh" else (a.low >= 0) | (a.high <= 0)
    elif name in ("sign", "floor"):
        is_smooth = False
    elif name in ("log", "sqrt"):
        ends, is_smooth = (np.maximum(a.low, 0), np.maximum(a.high, 0)), 2 * a.width < a.low
    elif name in ("asin", "acos"):
        ends, is_smooth = (np.clip(a.low, -1, 1), np.clip(a.high, -1, 1)), a.width < 1 - a.size
    elif name == "atan":
        is_smooth = 2 * a.width <= np.maximum(a.nearest, 1)
    first, second = map(getattr(np, name), ends)
    return _mapped(a, first, second, is_smooth)


def _length(a: Interval, b: Interval) -> Interval:
    return _function("sqrt", _sum(*(_power(it, Interval(2.0, 2.0)) for it in (a, b))))


_OF_SEVERAL: dict[Any, Callable[..., Interval]] = {
    ast.Add: _sum,
    ast.Sub: lambda a, b: _sum(a, _negative(b)),
    ast.Mult: _product,
    ast.Div: _quotient,
    ast.Mod: _remainder,
    ast.Pow: _power,
    ast.And: _lesser,
    ast.Or: _greater,
    "min": _lesser,
    "max": _greater,
    "where": _where,
    "atan2": _angle,
    "hypot": _length,
}


def _of(node: ast.expr, boxes: Mapping[str, Interval]) -> Interval:
    match node:
        case ast.Constant(int() | float() as number):
            return Interval(np.float64(number), np.float64(number))
        case ast.Name(name):
            return boxes[name]
        case ast.UnaryOp(ast.Not(), operand):
            return _sum(Interval(1.0, 1.0), _negative(_is_true(_of(operand, boxes))))
        case ast.UnaryOp(sign, operand):
            found = _of(operand, boxes)
            return _negative(found) if isinstance(sign, ast.USub) else found
        case ast.BinOp(left, sign, right):
            return _OF_SEVERAL[type(sign)](_of(left, boxes), _of(right, boxes))
        case ast.BoolOp(sign, operands):
            return reduce(_OF_SEVERAL[type(sign)], (_is_true(_of(it, boxes)) for it in operands))
        case ast.Compare(left, signs, rest):
            sides, is_sure, is_possible = [_of(it, boxes) for it in (left, *rest)], True, True
            for test, a, b in zip(signs, sides, sides[1:], strict=False):
                holds = OPERATORS[type(test)]
                at_the_ends = holds(a.low, b.high), holds(a.high, b.low)
                is_sure = is_sure & at_the_ends[0] & at_the_ends[1]
                is_possible = is_possible & (at_the_ends[0] | at_the_ends[1])
            return _truth(is_sure, is_possible)
        case ast.Call(ast.Name("interp"), [at, ast.Constant(str(old)), ast.Constant(str(new))]):
            return _table(_of(at, boxes), numbers_in(old), numbers_in(new))
        case ast.Call(ast.Name(name), arguments):
            given = [_of(it, boxes) for it in arguments]
            return _OF_SEVERAL[name](*given) if given[1:] else _function(name, given[0])
    raise AssertionError(ast.dump(node))
