"""Rewrite formulas: put definitions in, and find their linear parts and their factors."""

import ast
from collections.abc import Collection, Mapping
from copy import deepcopy
from functools import lru_cache
from itertools import accumulate
from typing import TypeGuard

from idvrl_fem.model.formula import CACHED_FORMULAS, CONSTANTS, Expression, parse
from idvrl_fem.model.values import ELSEWHERE, Coefficient, Value, variables_of
from idvrl_fem.runtime.errors import InputError

FREE, NONLINEAR = "free of them", "not linear in them"
_MOST_NODES, _MOST_CHARACTERS, _MOST_PRODUCTS = 100_000, 20_000_000, 32
_ONE = ast.Constant(1)
_Products = list[tuple[ast.expr, ast.expr]]
_Parts = dict[str, ast.expr]


def _as_value(tree: ast.expr) -> Value:
    text = Expression(ast.unparse(tree))
    return text if parse(text).variables else float(parse(text)({}))


def _tree(value: Value) -> ast.expr:
    return parse(Expression(value if isinstance(value, str) else repr(value))).tree


def _is_table(node: ast.AST) -> TypeGuard[ast.Constant]:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def substituted(value: Value, definitions: Mapping[str, Value]) -> Value:
    if not variables_of(value) & set(definitions):
        return value

    class Substitution(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return _tree(definitions[node.id]) if node.id in definitions else node

    tree = Substitution().visit(deepcopy(_tree(value)))
    sizes = (len(str(it.value)) if _is_table(it) else 0 for it in ast.walk(tree))
    for count, size in enumerate(accumulate(sizes)):
        if count > _MOST_NODES or size > _MOST_CHARACTERS:
            raise InputError(
                "a formula grows too long once its parameters are put in. Use each of them, and "
                "above all a table, fewer times: write a**2 for a*a"
            )
    return _as_value(tree)


def combined(template: str, **operands: Coefficient) -> Coefficient:
    """A formula of coefficients. Tables by region are matched by their names."""
    tables = [it for it in operands.values() if isinstance(it, dict)]
    if not tables:
        return substituted(template, operands)  # type: ignore[arg-type]

    def entry(given: Coefficient, region: str) -> Value:
        if isinstance(given, dict) and region not in given and ELSEWHERE not in given:
            raise InputError(f"the table {given} has no value for '{region}'. Add one")
        return given.get(region, given.get(ELSEWHERE, 0.0)) if isinstance(given, dict) else given

    regions = dict.fromkeys(name for table in tables for name in table)
    if not all(ELSEWHERE in table for table in tables):
        regions.pop(ELSEWHERE, None)
    return {
        region: substituted(template, {key: entry(it, region) for key, it in operands.items()})
        for region in regions
    }


def linear_parts(value: Coefficient, names: Collection[str]) -> dict[str, Coefficient]:
    """It equals the parts `FREE` and `NONLINEAR`, plus each of the names times its own part."""
    if isinstance(value, dict):
        each = {region: linear_parts(entry, names) for region, entry in value.items()}
        keys = dict.fromkeys(key for parts in each.values() for key in parts)
        return {key: {region: it.get(key, 0.0) for region, it in each.items()} for key in keys}  # type: ignore[misc]
    if not variables_of(value) & set(names):
        return {FREE: value}
    return {key: _as_value(tree) for key, tree in _parts(_tree(value), set(names)).items()}


def _sum(first: _Parts, second: _Parts) -> _Parts:
    both = {key: ast.BinOp(first[key], ast.Add(), second[key]) for key in first.keys() & second}
    return first | second | both


def _negated(parts: _Parts) -> _Parts:
    return {key: ast.UnaryOp(ast.USub(), tree) for key, tree in parts.items()}


def _parts(node: ast.expr, names: set[str]) -> _Parts:
    def is_free(tree: ast.expr) -> bool:
        return not any(isinstance(it, ast.Name) and it.id in names for it in ast.walk(tree))

    if is_free(node):
        return {FREE: node}
    match node:
        case ast.Name(name):
            return {name: ast.Constant(1)}
        case ast.UnaryOp(ast.USub(), operand):
            return _negated(_parts(operand, names))
        case ast.BinOp(left, ast.Add(), right):
            return _sum(_parts(left, names), _parts(right, names))
        case ast.BinOp(left, ast.Sub(), right):
            return _sum(_parts(left, names), _negated(_parts(right, names)))
        case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right) if is_free(right):
            return {key: ast.BinOp(it, sign, right) for key, it in _parts(left, names).items()}
        case ast.BinOp(left, ast.Mult() as sign, right) if is_free(left):
            return {key: ast.BinOp(left, sign, it) for key, it in _parts(right, names).items()}
        case ast.Call(ast.Name("where") as where, [condition, *cases]) if is_free(condition):
            each = [_parts(case, names) for case in cases]
            return {
                key: ast.Call(
                    where, [condition, *(it.get(key, ast.Constant(0)) for it in each)], []
                )
                for key in each[0] | each[1]
            }
    return {NONLINEAR: node}


@lru_cache(maxsize=CACHED_FORMULAS)
def separated(value: Value, names: frozenset[str]) -> list[tuple[Value, Value]]:
    """As a sum of products. Each first factor has only these names, and the second has the rest.

    A part that cannot be taken apart, such as sin(x t), stays whole in a second factor.
    """
    return [(_as_value(own), _as_value(rest)) for own, rest in _products(_tree(value), names)]


def parts_in(value: Value, name: str) -> list[Expression]:
    """Its largest parts that have this variable and no other."""

    def within(node: ast.AST) -> list[Expression]:
        if isinstance(node, ast.expr) and _variables(node) == {name}:
            return [Expression(ast.unparse(node))]
        return [it for child in ast.iter_child_nodes(node) for it in within(child)]

    return within(_tree(value))


def _variables(tree: ast.expr) -> set[str]:
    called = {id(it.func) for it in ast.walk(tree) if isinstance(it, ast.Call)}
    found = (it for it in ast.walk(tree) if isinstance(it, ast.Name) and id(it) not in called)
    return {it.id for it in found} - set(CONSTANTS)


def _joined(first: ast.expr, sign: ast.operator, second: ast.expr) -> ast.expr:
    if second is _ONE:
        return first
    return (
        second if first is _ONE and isinstance(sign, ast.Mult) else ast.BinOp(first, sign, second)
    )


def _products(node: ast.expr, names: frozenset[str]) -> _Products:
    def where(condition: ast.expr, *cases: ast.expr) -> ast.expr:
        return ast.Call(ast.Name("where"), [condition, *cases], [])

    if not _variables(node) & names:
        return [(_ONE, node)]
    if _variables(node) <= names:
        return [(node, _ONE)]
    found: _Products = []
    zero = ast.Constant(0)
    match node:
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            found = [(own, ast.UnaryOp(sign, it)) for own, it in _products(operand, names)]
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            right = ast.UnaryOp(ast.USub(), right) if isinstance(sign, ast.Sub) else right
            found = _products(left, names) + _products(right, names)
        case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
            lefts, rights = _products(left, names), _products(right, names)
            if isinstance(sign, ast.Mult) or len(rights) == 1:
                found = [
                    (_joined(own, sign, other), _joined(rest, sign, more))
                    for own, rest in lefts
                    for other, more in rights
                ]
        case ast.BoolOp(ast.And(), _):
            found = _products(where(node, _ONE, zero), names)
        case ast.Call(ast.Name("where"), [ast.BoolOp(ast.And(), [first, *others]), yes, no]):
            rest = ast.BoolOp(ast.And(), others) if others[1:] else others[0]
            found = _products(where(first, where(rest, yes, no), no), names)
        case ast.Call(ast.Name("where"), [condition, yes, no]):
            if (used := _variables(condition)) <= names or not used & names:
                for case, is_first in ((yes, True), (no, False)):
                    for own, rest in _products(case, names) * (ast.dump(case) != ast.dump(zero)):
                        guarded = own if used <= names else rest
                        guarded = where(condition, *(guarded, zero)[:: 1 if is_first else -1])
                        found.append((guarded, rest) if used <= names else (own, guarded))
    return found if 0 < len(found) <= _MOST_PRODUCTS else [(_ONE, node)]
