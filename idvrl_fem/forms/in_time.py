"""The parts of a form that depend on the time alone, as formulas, whose pulses can be found."""

from typing import Any

import ufl

from idvrl_fem.forms.expressions import integrands_of, terminals_of
from idvrl_fem.forms.variables import Variables
from idvrl_fem.model.formula import Expression

_ALIKE = "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan"
_LINEAR = "Product", "Inner", "Dot", "Conj", "Indexed", "IndexSum", "ComponentTensor", "Division"
_SPELLINGS = {
    **{it: it.lower() + "({})" for it in _ALIKE},
    **{"Exp": "exp({})", "Ln": "log({})", "Sqrt": "sqrt({})", "Abs": "abs({})", "Erf": "tanh({})"},
    **{"Sum": "({} + {})", "Product": "({} * {})", "Division": "({} / {})", "Power": "({} ^ {})"},
    **{"LT": "({} < {})", "LE": "({} <= {})", "GT": "({} > {})", "GE": "({} >= {})"},
    **{"EQ": "(not {} - {})", "NE": "(not not {} - {})", "NotCondition": "(not {})"},
    **{"AndCondition": "({} and {})", "OrCondition": "({} or {})", "Atan2": "atan2({}, {})"},
    **{"Conditional": "where({}, {}, {})", "MinValue": "min({}, {})", "MaxValue": "max({}, {})"},
}


def parts_in_time(given: Any, variables: Variables) -> tuple[Expression, ...]:
    """Of a form or an expression. They serve only to tell where it changes quickly."""

    def text_of(node: Any) -> str | None:
        if node is variables.t:
            return f"(t + {float(variables.usual[0])!r})"
        if isinstance(node, ufl.classes.RealValue | ufl.classes.Zero):
            return None if node.ufl_shape else f"({float(node)!r})"
        if variables.library.is_constant(node):
            return None if node.ufl_shape else f"({variables.library.value(node).item()!r})"
        if (spelling := _SPELLINGS.get(type(node).__name__)) is None:
            return None
        operands = [text_of(it) for it in node.ufl_operands]
        return None if None in operands else spelling.format(*operands)

    def within(node: Any) -> list[str]:
        if variables.t not in terminals_of(node):
            return []
        text = text_of(node)
        return [text] if text else [it for own in node.ufl_operands for it in within(own)]

    parts = integrands_of(given)
    return tuple(map(Expression, dict.fromkeys(it for part in parts for it in within(part))))


def data_in(form: Any, variables: Variables) -> Any:
    """Its summands that are free of the state, also where they share brackets with others."""

    def is_free(node: Any) -> bool:
        return not terminals_of(node) & {variables.state, variables.rate, *variables.varying}

    def within(node: Any) -> Any:
        if is_free(node):
            return node if variables.t in terminals_of(node) else None
        operands, kind = list(node.ufl_operands), type(node).__name__
        if kind == "Sum":
            found = [it for it in map(within, operands) if it is not None]
            return sum(found[1:], found[0]) if found else None
        bound = [k for k, it in enumerate(operands) if not is_free(it)]
        if kind not in _LINEAR or len(bound) > 1 or (kind, bound) == ("Division", [1]):
            return None
        operands[bound[0]] = own = within(operands[bound[0]])
        return None if own is None else node._ufl_expr_reconstruct_(*operands)

    parts = ((it, within(it.integrand())) for it in form.integrals())
    return ufl.Form([it.reconstruct(integrand=own) for it, own in parts if own is not None])
