"""A residual with Irksome's `Dt` as a model."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from idvrl_fem.forms.expressions import parts_of, terminals_of
from idvrl_fem.forms.model import Model, Script
from idvrl_fem.forms.rules import with_fixed_rules
from idvrl_fem.forms.variables import Variables
from idvrl_fem.runtime.errors import InputError


def time_derivatives(form: Any) -> set[Any]:
    found = extract_type(form, ufl.classes.Derivative)
    return {it for it in found if type(it).__name__ == "TimeDerivative"}


def model_with_derivatives(script: Script) -> Model:
    library, form, u, cost = script.library, script.form, script.u, script.cost
    if not time_derivatives(form):
        raise InputError(
            "F has no time derivative. If it holds the step before, name that Function: u_old=... "
            "Or write it with Irksome's Dt, as in Dt(u) * v * dx"
        )
    from irksome import Dt

    variables = Variables(library, u, script.t, script.constants)
    span, expanded = variables.span, _expanded(form, script)
    if differences := _differences(script, span):
        rule = ufl.replace(expanded, {Dt(u): u, Dt(u, 2): u})
        form = with_fixed_rules(library, ufl.replace(form, differences), like=rule)
        expanded = _expanded(form, script)
    if Dt(u) not in (rates := time_derivatives(expanded)):
        raise InputError("F has no time derivative of u. In a mixed space, write it with split(u)")
    if Dt(u, 3) in rates or (Dt(u, 2) in rates and len(library.subspaces(variables.space)) > 1):
        raise InputError("only Dt and, in a space that is not mixed, Dt(u, 2) are supported")
    if Dt(u, 2) in rates:
        return _with_velocity(replace(script, form=expanded), span)
    if cost is not None and time_derivatives(cost):
        raise InputError("the cost must not hold Dt")
    form = ufl.replace(expanded, {Dt(u): variables.rate})
    return Model(variables, form, script.load, script.conditions, cost).adopted()


def _expanded(given: Any, script: Script) -> Any:
    from irksome import expand_time_derivatives

    return expand_time_derivatives(given, t=script.t, timedep_coeffs=(script.u,))


def _with_velocity(script: Script, span: tuple[Any, ...]) -> Model:
    from irksome import Dt

    library, u, spaces = script.library, script.u, 2 * [script.u.ufl_function_space()]
    both, start = library.product(spaces), library.flat(u)
    w = library.set_flat(library.function(both), np.concatenate([start, 0 * start]))
    variables = Variables(library, w, script.t, script.constants)
    (place, velocity), rates, tests = (
        parts_of(it, spaces) for it in (w, variables.rate, library.argument(both, 0))
    )
    names = {u: place, Dt(u): velocity, Dt(u, 2): rates[1], script.form.arguments()[0]: tests[1]}
    names |= dict(zip(span, variables.span, strict=True))
    form = ufl.replace(script.form, names) + ufl.inner(rates[0] - velocity, tests[0]) * ufl.dx
    moving = [
        replace(it, rows=it.rows + len(start), value=_expanded(Dt(it.value), script))
        for it in script.conditions
    ]
    cost = script.cost and ufl.replace(_expanded(script.cost, script), names)
    load = np.concatenate([0 * script.load, script.load])
    return Model(variables, form, load, script.conditions + moving, cost, True).adopted()


def _differences(script: Script, span: tuple[Any, ...]) -> dict[Any, Any]:
    """For each Dt(g(u, t)), the change of g over a step. The chain rule would not conserve g."""
    from irksome import Dt

    u, t, (back, ahead), found = script.u, script.t, span, {}

    def after(inner: Any, lead: Any) -> Any:
        return ufl.replace(inner, {u: u + lead * Dt(u)} | ({} if t is None else {t: t + lead}))

    for rate in time_derivatives(script.form):
        [inner] = rate.ufl_operands
        if u in terminals_of(inner) and not time_derivatives(inner):
            trial = script.library.argument(u.ufl_function_space(), 1)
            slope = expand_derivatives(ufl.derivative(inner, u, trial))
            parts = slope, *extract_type(inner, ufl.classes.Condition)
            if any(terminals_of(it) & {u, t} for it in parts) or t in terminals_of(inner):
                found[rate] = (after(inner, ahead) - after(inner, -back)) / (back + ahead)
    return found
