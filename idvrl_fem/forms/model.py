"""Check a user's model, and bring it to first order in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from idvrl_fem.forms.rules import with_fixed_rules
from idvrl_fem.forms.variables import Variables, flat, terminals_of, without_operators
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.firedrake_import import firedrake as fd


@dataclass(frozen=True, eq=False)
class Model:
    """All is written in `variables`. A condition is a subspace, a value and a boundary.

    If `has_velocity`, the second subspace holds the time derivative of the user's u.
    """

    variables: Variables
    residual: Any
    load: Floats
    conditions: list[tuple[Any, Any, Any]]
    cost: Any = None
    has_velocity: bool = False


def listed_conditions(bcs: Any, space: Any) -> list[tuple[Any, Any, Any]]:
    conditions = []
    for condition in bcs if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]:
        if not isinstance(condition, fd.DirichletBC):
            raise InputError(
                f"bcs must be DirichletBCs, and {type(condition).__name__} is not supported"
            )
        whole = condition.function_space()
        while whole.parent is not None and whole != space:
            whole = whole.parent
        if whole != space:
            raise InputError("a DirichletBC is not on the model's function space, or a part of it")
        given = condition._original_arg  # The other one is already interpolated, for one time.
        value = given if isinstance(given, ufl.core.expr.Expr) else condition.function_arg
        conditions.append((condition.function_space(), value, condition))
    return conditions


def _form_and_load(residual: Any, space: Any) -> tuple[Any, Floats]:
    """A `Cofunction` may be added to the form."""
    form, load = residual, np.zeros(space.dim())
    if isinstance(residual, ufl.FormSum):
        form = ufl.Form([])
        for weight, part in zip(residual.weights(), residual.components(), strict=True):
            if isinstance(part, fd.Cofunction):
                load -= float(weight) * flat(part)
            else:
                form += weight * part
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    if not arguments or any(it.function_space() != space for it in arguments):
        raise InputError("F must be a UFL form with a TestFunction of u's function space")
    return form, load


def read_model(residual: Any, u: Any, t: Any, bcs: Any, cost: Any) -> Model:
    if not isinstance(u, fd.Function):
        raise InputError("u must be the Function that F is written in. It holds the start")
    form, load = _form_and_load(residual, u.function_space())
    if cost is not None and not (isinstance(cost, ufl.Form) and not cost.arguments()):
        raise InputError("the cost must be a UFL functional, such as (u - 1)**2 * dx")
    if not _time_derivatives(form):
        raise InputError(
            "F has no time derivative. Write it with Irksome's Dt, as in Dt(u) * v * dx"
        )
    from irksome import Dt, expand_time_derivatives

    def expanded(given: Any) -> Any:
        return expand_time_derivatives(given, t=t, timedep_coeffs=(u,))

    form = ufl.replace(_with_variations_taken(form), dict.fromkeys(form.arguments()[1:], u))
    form, cost = (it and without_operators(it, u, t) for it in (form, cost))
    span = fd.Constant(0.0), fd.Constant(0.0)
    if differences := _differences(form, u, t, span):
        rule = ufl.replace(expanded(form), {Dt(u): u, Dt(u, 2): u})
        form = with_fixed_rules(ufl.replace(form, differences), like=rule)
    form, conditions = expanded(form), listed_conditions(bcs, u.function_space())
    if Dt(u) not in (rates := _time_derivatives(form)):
        raise InputError("F has no time derivative of u. In a mixed space, write it with split(u)")
    if Dt(u, 3) in rates or (Dt(u, 2) in rates and len(u.function_space()) > 1):
        raise InputError("only Dt and, in a space that is not mixed, Dt(u, 2) are supported")
    if Dt(u, 2) not in rates:
        if cost is not None and _time_derivatives(cost):
            raise InputError("the cost must not hold Dt")
        variables = Variables(u, t, span)
        form = ufl.replace(form, {Dt(u): variables.rate})
        return _adopted(Model(variables, form, load, conditions, cost))

    both = u.function_space() * u.function_space()
    w, tests = fd.Function(both), fd.TestFunctions(both)
    w.subfunctions[0].assign(u)
    variables, (place, velocity) = Variables(w, t, span), fd.split(w)
    rates_of = fd.split(variables.rate)
    names = {u: place, Dt(u): velocity, Dt(u, 2): rates_of[1], form.arguments()[0]: tests[1]}
    form = ufl.replace(form, names) + fd.inner(rates_of[0] - velocity, tests[0]) * fd.dx
    doubled = [
        (both.sub(k) if part.component is None else both.sub(k).sub(part.component), it, condition)
        for part, value, condition in conditions
        for k, it in enumerate([value, expanded(Dt(value))])
    ]
    cost = cost and ufl.replace(expanded(cost), names)
    return _adopted(Model(variables, form, np.concatenate([0 * load, load]), doubled, cost, True))


def _differences(form: Any, u: Any, t: Any, span: tuple[Any, Any]) -> dict[Any, Any]:
    """For each Dt(g(u, t)), the change of g over a step. The chain rule would not conserve g."""
    from irksome import Dt

    def after(inner: Any, lead: Any) -> Any:
        return ufl.replace(inner, {u: u + lead * Dt(u)} | ({} if t is None else {t: t + lead}))

    found, (back, ahead) = {}, span
    for rate in _time_derivatives(form):
        [inner] = rate.ufl_operands
        if u in terminals_of(inner) and not _time_derivatives(inner):
            slope = expand_derivatives(
                ufl.derivative(inner, u, fd.TrialFunction(u.function_space()))
            )
            parts = slope, *extract_type(inner, ufl.classes.Condition)
            if any(terminals_of(it) & {u, t} for it in parts) or t in terminals_of(inner):
                found[rate] = (after(inner, ahead) - after(inner, -back)) / (back + ahead)
    return found


def _with_variations_taken(form: Any) -> Any:
    """UFL would take them later, all at once, and stumble over Dt."""
    parts = (ufl.Form([integral]) for integral in form.integrals())
    taken = (
        expand_derivatives(it) if extract_type(it, ufl.classes.CoefficientDerivative) else it
        for it in parts
    )
    return sum(taken, ufl.Form([]))


def _time_derivatives(form: Any) -> set[Any]:
    found = extract_type(form, ufl.classes.Derivative)
    return {it for it in found if type(it).__name__ == "TimeDerivative"}


def _adopted(model: Model) -> Model:
    adopt = model.variables.adopt
    conditions = [(part, adopt(value), where) for part, value, where in model.conditions]
    cost = None if model.cost is None else adopt(model.cost)
    return Model(
        model.variables, adopt(model.residual), model.load, conditions, cost, model.has_velocity
    )
