"""Formulas from problem files. They are parsed into a tree and walked: nothing is executed."""

import ast
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, cast

import numpy as np

from idvrl_fem.runtime.errors import InputError, unknown_name

MAX_LENGTH = 20_000
MAX_DEPTH = 150
CONSTANTS = {"pi": math.pi, "e": math.e}

_SAME_NAME = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign")
# For each function, its name in both NumPy and torch, and how many arguments it takes.
FUNCTIONS = {name: (name, 1) for name in (*_SAME_NAME, "floor", "asin", "acos", "atan")} | {
    "atan2": ("atan2", 2),
    "hypot": ("hypot", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "where": ("where", 3),
    "interp": ("interp", 3),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*"})
WORDS = ("and", "or", "not", "True", "False", "None", "if", "else")
# Each of 1,000 targets and parameters may have formulas of its own, and every step reads them all.
CACHED_FORMULAS = 8192
_LONG_CHAIN, _MARK = 16, "__"
_CHAINS = ((ast.Add, ast.Sub), (ast.Mult, ast.Div))
_LIST = re.compile(r"\[([^][]*)\]")
_KEYWORD = re.compile(rf"\b({'|'.join(it for it in keyword.kwlist if it not in WORDS)})\b")


class Expression(str):
    """Text that is known to be a formula."""


def normal(name: str) -> str:
    """As formulas and Python read it. Keyboards give two different characters for µ."""
    return unicodedata.normalize("NFKC", name)


def _halved(terms: list[tuple[bool, ast.expr]], signs: tuple[type, type]) -> ast.expr:
    """Each term tells whether it is taken away, or divided by. The first one is not."""
    if len(terms) == 1:
        return terms[0][1]
    left, right = terms[: len(terms) // 2], terms[len(terms) // 2 :]
    turned = [(is_inverse != right[0][0], term) for is_inverse, term in right]
    return ast.BinOp(_halved(left, signs), signs[right[0][0]](), _halved(turned, signs))


def _balance(node: ast.BinOp) -> None:
    """The parser nests a flat sum or product as deeply as it is long."""
    for signs in _CHAINS:
        terms, first = list[tuple[bool, ast.expr]](), cast(ast.expr, node)
        while isinstance(first, ast.BinOp) and isinstance(first.op, signs):
            terms.append((isinstance(first.op, signs[1]), first.right))
            first = first.left
        if len(terms) > _LONG_CHAIN:
            vars(node).update(vars(_halved([(False, first), *terms[::-1]], signs)))


@lru_cache(maxsize=CACHED_FORMULAS)
def numbers_in(text: str) -> Any:
    return np.array(text.split(","), dtype=float)


def refuse_decimal_comma(text: str) -> None:
    if found := re.search(r"-?\d+,\d+", text):
        number = found[0]
        raise InputError(f"'{number}' has a decimal comma. Write {number.replace(',', '.')}")


class Formula:
    """Arithmetic, comparisons, `and`, `or`, `not` and `FUNCTIONS`. True is 1, and false is 0.

    Each of its `tables` has the name of its variable, if that is a plain one, and its two columns.
    """

    def __init__(self, text: str) -> None:
        if len(_LIST.sub("", text)) > MAX_LENGTH and not isinstance(text, Expression):
            raise InputError(f"a formula may have at most {MAX_LENGTH:,} characters")
        self.text = text
        self.variables: set[str] = set()
        self.constants: set[str] = set()
        self.tables: list[tuple[str | None, Any, Any]] = []
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = " ".join(text.translate(_TYPOGRAPHY).split())
                # As text, a table of any length is one node of the tree.
                parts = _LIST.split(source)
                parts[1::2] = (f"'{it}'" for it in parts[1::2])
                parts[::2] = (_KEYWORD.sub(rf"\1{_MARK}", it) for it in parts[::2])
                self.tree = ast.parse("".join(parts), mode="eval").body
        except (RecursionError, MemoryError):
            raise self._error("it has too many terms. Make parameters of some") from None
        except (SyntaxError, ValueError):
            refuse_decimal_comma(text)
            raise self._error("check its brackets and operators (write 2*x, not 2x)") from None
        self._check(self.tree, depth=0)

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        """Evaluate on numbers, NumPy arrays or torch tensors, which broadcast."""
        for name in sorted(self.variables - set(variables)):
            raise InputError(f"in '{self.text[:200]}': {unknown_name('variable', name, variables)}")
        with np.errstate(all="ignore"):
            return _Walker({name: variables[name] for name in self.variables}).value(self.tree)

    @cached_property
    def has_jumps(self) -> bool:
        return any((np.diff(places) == 0).any() for _, places, _ in self.tables) or any(
            isinstance(it, ast.Compare | ast.Mod) or getattr(it, "id", None) in ("sign", "floor")
            for it in ast.walk(self.tree)
        )

    @cached_property
    def corners(self) -> list[tuple["Formula", Any]]:
        """Parts of it, each with the values at which a comparison or a table has a corner."""
        found: list[tuple[ast.expr, Any]] = []
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(left, _, rest):
                    gaps = (ast.BinOp(a, ast.Sub(), b) for a, b in pairwise([left, *rest]))
                    found += [(gap, np.zeros(1)) for gap in gaps]
                case ast.Call(ast.Name("interp"), [at, ast.Constant(str(places)), _]):
                    found.append((at, numbers_in(places)))
        return [(Formula(Expression(ast.unparse(part))), places) for part, places in found]

    def _error(self, cause: str) -> InputError:
        return InputError(f"cannot read the formula {self.text[:80]!r}: {cause}")

    def _columns(self, lists: list[ast.expr]) -> tuple[Any, Any]:
        try:
            places, values = (numbers_in(getattr(it, "value", None)) for it in lists)
            fits = len(places) == len(values) > 1 and np.isfinite([places, values]).all()
        except (ValueError, AttributeError):
            fits = False
        if not (fits and (np.diff(places) >= 0).all()):
            raise self._error("write interp(t, [0, 60], [20, 80]), with the first list rising")
        return places, values

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"it nests deeper than {MAX_DEPTH} levels")
        children: list[ast.expr] = []
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                pass
            case ast.Name(name):
                if _KEYWORD.fullmatch(word := name.removesuffix(_MARK)):
                    node.id = word
                node.id = "pi" if name == "π" else node.id
                (self.constants if node.id in CONSTANTS else self.variables).add(node.id)
            case ast.UnaryOp(sign, operand) if not isinstance(sign, ast.Invert):
                children = [operand]
            case ast.BinOp(_, sign, _) if type(sign) in OPERATORS:
                _balance(node)
                children = [node.left, node.right]
            case ast.BoolOp(_, operands):
                children = operands
            case ast.Compare(left, signs, rest) if all(type(sign) in OPERATORS for sign in signs):
                children = [left, *rest]
            case ast.Call(ast.Name("interp"), arguments, []):
                columns = self._columns(arguments[1:])
                self._check(arguments[0], depth + 1)
                of = getattr(arguments[0], "id", None)
                self.tables.append((None if of in CONSTANTS else of, *columns))
            case ast.Call(ast.Name(name), children, []):
                if name not in FUNCTIONS:
                    raise self._error(unknown_name("function", name, FUNCTIONS))
                if len(children) != FUNCTIONS[name][1]:
                    refuse_decimal_comma(self.text)
                    raise self._error(f"{name} takes {FUNCTIONS[name][1]} argument(s)")
            case _:
                if isinstance(node, ast.Tuple):
                    refuse_decimal_comma(self.text)
                raise self._error("only finite numbers, names, arithmetic and functions may appear")
        for child in children:
            self._check(child, depth + 1)


class _Walker:
    """Evaluates a checked tree in the library and the precision of its variables."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self._variables = variables | CONSTANTS
        arrays = [value for value in variables.values() if np.ndim(value)]
        others = [it for it in arrays if not isinstance(it, np.ndarray)]
        like = (others or arrays or [np.zeros(1)])[0]
        if hasattr(like, "__array_namespace__"):
            self._library: Any = like.__array_namespace__()
        else:
            import torch

            self._library = torch
        self._like = like

    def _array(self, value: Any) -> Any:
        return self._library.asarray(value, dtype=self._like.dtype, device=self._like.device)

    def _interpolated(self, at: Any, places: Any, values: Any) -> Any:
        if not hasattr(at, "cpu"):
            return np.interp(at, places, values)
        return np.interp(at.cpu().numpy(), places, values)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                result: Any = float(number)
            case ast.Name(name):
                result = self._variables[name]
            case ast.UnaryOp(ast.Not(), operand):
                result = self.value(operand) == 0
            case ast.UnaryOp(sign, operand):
                result = OPERATORS[type(sign)](self.value(operand))
            case ast.BinOp(left, ast.Pow(), ast.Constant(3)):
                base = self.value(left)
                result = base * base * base  # NumPy's general power is many times slower.
            case ast.BinOp(left, sign, right):
                result = OPERATORS[type(sign)](self.value(left), self.value(right))
            case ast.BoolOp(sign, operands):
                true = sum(self._array(self.value(operand) != 0) for operand in operands)
                result = true >= (len(operands) if isinstance(sign, ast.And) else 1)
            case ast.Compare(left, signs, rest):
                sides = [self.value(side) for side in (left, *rest)]
                result = True
                for test, first, second in zip(signs, sides, sides[1:], strict=False):
                    result = OPERATORS[type(test)](first, second) & result
            case ast.Call(ast.Name("interp"), [at, ast.Constant(str(old)), ast.Constant(str(new))]):
                result = self._interpolated(self.value(at), numbers_in(old), numbers_in(new))
            case ast.Call(ast.Name(name), arguments):
                values = [self.value(argument) for argument in arguments]
                if name == "where":
                    values[0] = values[0] != 0
                result = getattr(self._library, FUNCTIONS[name][0])(*values)
        return self._array(result)


@lru_cache(maxsize=CACHED_FORMULAS)
def parse(text: str) -> Formula:
    return Formula(text)
