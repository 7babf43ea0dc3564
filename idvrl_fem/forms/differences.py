"""A residual with `u_old` as a model.

With u_old = u − Δt u̇, an implicit Euler step of the model is exactly the user's own step. What is
left to find is each equation's scale, since a source enters per unit of time, and the script may
have multiplied the equation by Δt or by −1.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from idvrl_fem.forms.derivatives import time_derivatives
from idvrl_fem.forms.expressions import parts_of, parts_read, terminals_of
from idvrl_fem.forms.model import Model, Script, TimeDifference
from idvrl_fem.forms.monomials import Expansion, Monomial, cancelling
from idvrl_fem.forms.old_values import OldValues
from idvrl_fem.forms.rules import with_fixed_rules
from idvrl_fem.forms.variables import Variables
from idvrl_fem.runtime.errors import InputError


class _Step(NamedTuple):
    """`constant` is the Constant that stands for it in the form, if there is one."""

    value: float
    constant: Any = None


class _Pair(NamedTuple):
    """Within `integral`, `new` + `old` is the change of some `fields` over the step."""

    integral: Any
    new: Monomial
    old: Monomial
    equations: set[int]
    fields: set[int]


def model_with_differences(script: Script, u_old: Any, time_step: Any) -> Model:
    library, u = script.library, script.u
    if time_derivatives(script.form):
        raise InputError("F has Irksome's Dt, so it takes no u_old")
    olds, form = OldValues(script, u_old), with_fixed_rules(library, script.form)
    is_symbol = library.is_constant(time_step) and time_step in terminals_of(form)
    step = _Step(step_value(script, time_step), time_step if is_symbol else None)
    subspaces, [test] = library.subspaces(u.ufl_function_space()), form.arguments()

    expansion, pairs = Expansion(library, olds.as_parts_of(u)), []
    others: list[tuple[Monomial, set[int]]] = []
    for integrals in _by_measure(form):
        monomials = [it for own in integrals for it in expansion.of(own.integrand())]
        found = cancelling(monomials)
        paired = {id(it) for both in found for it in both}
        for new, old in found:
            equations = parts_read(new.expression, test, subspaces)
            pairs.append(_Pair(integrals[0], new, old, equations, olds.parts_in(old.expression)))
        others += [
            (it, parts_read(it.expression, test, subspaces))
            for it in monomials
            if id(it) not in paired
        ]
    scales, pairs = _scales(pairs, others, step, len(subspaces))
    terms = ufl.Form(
        [it.integral.reconstruct(it.new.expression + it.old.expression) for it in pairs]
    )

    variables = Variables(library, u, script.t, script.constants)
    variables.start = olds.start()
    back = variables.span[0]
    names = olds.as_parts_of(variables.state - back * variables.rate)
    if step.constant is not None:
        names[step.constant] = back
    dt = step.value if step.constant is None else back
    factors = [sign / dt if is_multiplied else sign for sign, is_multiplied in scales]
    names[test] = _scaled(test, factors, subspaces)
    form, terms = (ufl.replace(it, names) for it in (form, terms))
    fields = sorted(set().union(*(it.fields for it in pairs)))
    difference = TimeDifference(terms, fields, step.value if step.constant is None else None)
    if script.load.any():
        raise InputError("with u_old, write all loads into the form, and add no Cofunction")
    cost = script.cost
    if cost is not None and step.constant is not None:
        cost = ufl.replace(cost, {step.constant: step.value})
    return Model(variables, form, script.load, script.conditions, cost, False, difference).adopted()


def step_value(script: Script, time_step: Any) -> float:
    if script.library.is_constant(time_step) and not time_step.ufl_shape:
        time_step = script.library.value(time_step).item()
    if not isinstance(time_step, int | float | np.number) or not 0 < float(time_step) < math.inf:
        raise InputError("time_step must be a positive number, or the Constant that holds it in F")
    return float(time_step)


def _by_measure(form: Any) -> list[list[Any]]:
    groups: dict[Any, list[Any]] = {}
    for it in form.integrals():
        groups.setdefault((it.integral_type(), it.subdomain_id()), []).append(it)
    return list(groups.values())


def _scaled(test: Any, factors: Sequence[Any], subspaces: Sequence[Any]) -> Any:
    if len(subspaces) == 1:
        return factors[0] * test
    parts = zip(factors, parts_of(test, subspaces), strict=True)
    return ufl.as_vector(
        [factor * (it[k] if k else it) for factor, it in parts for k in np.ndindex(it.ufl_shape)]
    )


def _scales(
    pairs: list[_Pair], others: list[tuple[Monomial, set[int]]], step: _Step, count: int
) -> tuple[list[tuple[float, bool]], list[_Pair]]:
    """Each equation's sign and whether it was multiplied by Δt, and the true time differences."""
    if not pairs:
        raise InputError(
            "F has no time difference (u - u_old). Schemes with one earlier level are taken, such "
            "as backward Euler and Crank-Nicolson, but not BDF2, leapfrog or Newmark. Write a wave "
            "as two fields of a mixed space"
        )
    scales, unclear = [(1.0, False)] * count, []
    kept: dict[int, _Pair] = {}
    for equation in range(count):
        own = [it for it in pairs if equation in it.equations]
        rest = [it for it, equations in others if equation in equations]
        per_time = [it for it in own if _is_per_time(it.new, step)]
        if found := per_time or [it for it in own if _is_multiplied(it.new, rest, step)]:
            scales[equation] = math.copysign(1, found[0].new.coefficient), not per_time
            kept |= {id(it): it for it in found}
        else:
            unclear += own
    # A difference of a field that has a clear one elsewhere only stabilises the scheme.
    clear = set().union(*(it.fields for it in kept.values()))
    if any(not it.fields <= clear for it in unclear):
        if step.constant is not None:
            raise InputError(
                "the time difference in F must be (u - u_old) / dt, or (u - u_old) with dt on the "
                "other terms. Write an equation of second order as two fields of a mixed space"
            )
        raise InputError(
            f"it cannot be told how the time step {step.value:g} enters F, whose time difference "
            "has another factor. Check time_step. If it is right, make dt a Constant in F, and "
            "give that Constant as time_step"
        )
    return scales, list(kept.values())


def _is_per_time(new: Monomial, step: _Step) -> bool:
    if step.constant is not None:
        return new.power_of(step.constant) == -1
    sizes = (new.coefficient, *(it.value for it in new.factors))
    return any(math.isclose(abs(it) * step.value, 1, rel_tol=1e-9) for it in sizes)


def _is_multiplied(new: Monomial, rest: list[Monomial], step: _Step) -> bool:
    if step.constant is not None:
        return step.constant not in terminals_of(new.expression)
    factors = [it for it in new.factors if abs(it.value) != 1]
    have_step = [
        any(math.isclose(abs(it.value), step.value, rel_tol=1e-9) for it in own.factors)
        for own in rest
    ]
    # UFL multiplies plain numbers at once, so a capacity may hide a 1/dt.
    are_constants = all(not isinstance(it.base, ufl.classes.RealValue) for it in factors)
    return not factors or (any(have_step) and (are_constants or all(have_step)))
