"""Split a residual into constant matrices, data in time, and a remainder."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from idvrl_fem.forms.expressions import is_affine, terminals_of
from idvrl_fem.forms.in_time import data_in, parts_in_time
from idvrl_fem.forms.kernels import OneByOne, kernel_for
from idvrl_fem.forms.rules import with_fixed_rules
from idvrl_fem.forms.system import CLOCKS, InTime, Kernel, RateOfCost, Remainder
from idvrl_fem.forms.variables import Variables
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_FAR = 2.0**20


@dataclass(frozen=True)
class Split:
    """As in `System`."""

    rate: Sparse
    stiffness: Sparse
    load: Floats
    slopes: Sparse
    drive: Kernel | None
    remainder: Remainder | None
    in_time: InTime


def _summands(expression: Any) -> Iterator[Any]:
    if isinstance(expression, ufl.classes.Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    else:
        yield expression


def _derivative(form: Any, variable: Any, variables: Variables) -> Any:
    if variable not in terminals_of(form):
        return ufl.Form([])
    direction = variables.library.argument(variables.space, len(form.arguments()))
    found = expand_derivatives(ufl.derivative(form, variable, direction))
    return found if isinstance(found, ufl.Form) else ufl.Form([])


def _switches_on(form: Any, variable: Any) -> bool:
    """Such a form has jumps that no derivative shows."""
    return any(variable in terminals_of(it) for it in extract_type(form, ufl.classes.Condition))


def _has_constant_derivative(form: Any, variable: Any, variables: Variables) -> bool:
    changing = {variables.state, variables.rate, variables.t, *variables.varying}
    return not (
        _switches_on(form, variable)
        or changing & terminals_of(_derivative(form, variable, variables))
    )


def _matrix(form: Any, variable: Any, variables: Variables) -> Sparse:
    """Of the derivative at the start. It keeps the zeros where another state has entries."""
    derivative, size = _derivative(form, variable, variables), len(variables.start)
    return (
        sparse.csr_array((size, size))
        if derivative.empty()
        else variables.library.matrix(derivative)
    )


def _cleaned(matrix: Sparse) -> Sparse:
    """A term such as |u| u has no derivative that can be computed at 0."""
    matrix = matrix.copy()
    matrix.data[~np.isfinite(matrix.data)] = 0
    matrix.eliminate_zeros()
    return matrix


def _sorted_terms(residual: Any, variables: Variables) -> tuple[Any, Any, bool]:
    """Those that matrices and loads can hold, the others, and whether those need the rate."""
    state, rate = variables.state, variables.rate
    terms = [
        ufl.Form([integral.reconstruct(integrand=term)])
        for integral in with_fixed_rules(variables.library, residual).integrals()
        for term in _summands(integral.integrand())
    ]
    affine, others, reads_rate = ufl.Form([]), ufl.Form([]), False
    for term in terms:
        has_plain_rate = _has_constant_derivative(term, rate, variables)
        reads_rate |= not has_plain_rate
        if _switches_on(term, state) and terminals_of(term) & {rate, *variables.span} == {rate}:
            _log.warning(
                "a capacity that switches with u multiplies Dt(u), so a step that crosses its peak "
                "loses that heat. Write the term as Dt(H(u)), with the enthalpy H"
            )
        is_plain = has_plain_rate and is_affine(term, variables.varying, {state, rate, variables.t})
        if is_plain and _has_constant_derivative(term, state, variables):
            affine += term
        else:
            others += term
    return affine, others, reads_rate


def _load_and_slopes(affine: Any, variables: Variables) -> tuple[Floats, Sparse]:
    """At the start, and its derivatives by the named Constants that vary."""
    zero, usual = np.zeros_like(variables.start), variables.usual
    slopes = sparse.lil_array((len(zero), len(variables.named)))
    if affine.empty():
        return zero, slopes.tocsr()
    value = partial(OneByOne(affine, variables).value, zero, zero)
    load = -value(usual)
    for k in (k for k, it in enumerate(variables.named) if it in variables.varying):
        # A long way, so that the rest of the load leaves no round-off in the difference.
        change = _FAR * max(1.0, abs(usual[CLOCKS + k])) * (np.arange(len(usual)) == CLOCKS + k)
        slopes[:, [k]] = -(value(usual + change) + load)[:, None] / change.max()
    variables.rewind()
    return load, slopes.tocsr()


def split_residual(residual: Any, variables: Variables, storage: Any = None) -> Split:
    """`storage` holds the terms that stand for a time derivative, if others read the rate too."""
    state, rate, zero = variables.state, variables.rate, np.zeros_like(variables.start)
    affine, others, reads_rate = _sorted_terms(residual, variables)
    by_rate, by_state = (_matrix(others, it, variables) for it in (rate, state))
    linear = [_matrix(affine, it, variables) for it in (rate, state)]
    load, slopes = _load_and_slopes(affine, variables)
    at_start = OneByOne(residual, variables).value(variables.start, zero, variables.usual)
    if not all(np.isfinite(it).all() for it in (at_start, linear[0].data, linear[1].data)):
        raise InputError("the residual is not finite at the start")
    drive = remainder = None
    if variables.t in terminals_of(affine):
        load, drive = zero, kernel_for(affine, variables)
    if not others.empty():
        pattern = sparse.csr_array(sparse.hstack([by_rate, by_state]))
        pattern.data[:] = 1
        remainder = Remainder(
            kernel_for(others, variables),
            _cleaned(by_state),
            _cleaned(by_rate) if reads_rate else None,
            pattern[:, : len(zero)] * reads_rate + pattern[:, len(zero) :],
            reads_rate and (storage is None or not is_affine(storage, {state, rate})),
        )
    totals = _cleaned(linear[0]) + _cleaned(by_rate), _cleaned(linear[1]) + _cleaned(by_state)
    data = data_in(others, variables)
    integrated = parts_in_time(affine + data, variables)
    sampled = tuple(it for it in parts_in_time(others, variables) if it not in integrated)
    kernel = None if data.empty() or storage is not None else kernel_for(data, variables)
    return Split(*totals, load, slopes, drive, remainder, InTime(integrated, sampled, kernel))


def rate_of_cost(cost: Any, variables: Variables) -> RateOfCost:
    state = variables.state
    if state not in terminals_of(cost):
        raise InputError("the cost does not depend on u")
    cost = with_fixed_rules(variables.library, cost)
    kernel, gradient = kernel_for(cost, variables), _derivative(cost, state, variables)
    if _switches_on(cost, state) or not _has_constant_derivative(gradient, state, variables):
        return RateOfCost(kernel)
    hessian, held = _cleaned(_matrix(gradient, state, variables)), terminals_of(cost)
    constants = tuple(k for k, it in enumerate(variables.named) if it in held & variables.varying)
    return RateOfCost(
        kernel, hessian, kernel_for(gradient, variables), variables.t in held, constants
    )
