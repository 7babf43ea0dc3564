"""Check a user's residual, and bring the ways to write one to one form of one Function."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from idvrl_fem.forms.choose import library_of
from idvrl_fem.forms.expressions import parts_of, terminals_of
from idvrl_fem.forms.library import Condition, Library
from idvrl_fem.forms.model import Script, listed
from idvrl_fem.forms.variables import without_operators
from idvrl_fem.runtime.errors import InputError

_WHAT_U_IS = (
    "u must be the Function that F is written in, of Firedrake or DOLFINx. It holds the start"
)


def read_script(F: Any, u: Any, t: Any, bcs: Any, cost: Any, constants: Any, u_old: Any) -> Script:
    if not isinstance(constants := constants or {}, Mapping):
        raise InputError('constants must be a dict from names to Constants, such as {"power": c}')
    if cost is not None and not (isinstance(cost, ufl.Form) and not cost.arguments()):
        raise InputError("the cost must be a UFL functional, such as (u - 1)**2 * dx")
    if isinstance(F, ufl.equation.Equation):
        F = F.lhs - F.rhs if isinstance(F.rhs, ufl.BaseForm) else F.lhs
    unknowns = list(u) if isinstance(u, list | tuple) else [u]
    first = unknowns[0].ufl_function_space() if unknowns and _is_trial(unknowns[0]) else None
    library = library_of(first or unknowns[0]) if unknowns else None
    if library is None or not all(library.is_function(it) or _is_trial(it) for it in unknowns):
        raise InputError(_WHAT_U_IS)
    known = [it for it in (t, *constants.values()) if library.is_constant(it)]
    if len(unknowns) > 1:
        F, u, cost, conditions = _joined(library, F, unknowns, cost, listed(bcs), known)
    else:
        [u], F = unknowns, F[0] if isinstance(F, list | tuple) and len(F) == 1 else F
        conditions = library.conditions(listed(bcs), u.ufl_function_space(), known)
    space = u.ufl_function_space()
    form, load = library.form_and_load(F, space)
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    if not arguments or any(it.ufl_function_space() != space for it in arguments):
        raise InputError("F must be a UFL form with a TestFunction of u's function space")
    # A linear problem's script may have no Function for the new values, or just the old one.
    if _is_trial(u) or (u is u_old and arguments[1:]):
        given, u = u, library.function(space)
        cost = cost and ufl.replace(cost, {given: u})
    form = ufl.replace(_with_variations_taken(form), dict.fromkeys(arguments[1:], u))
    cost = cost and library.form_and_load(cost, space)[0]
    form, cost = (it and without_operators(library, it, u, *known) for it in (form, cost))
    used = set().union(*map(terminals_of, (form, cost or form, *(it.value for it in conditions))))
    for name in (name for name, it in constants.items() if it in known and it not in used):
        raise InputError(
            f"constants: neither F, the cost nor bcs hold '{name}'. A Function that was "
            "interpolated from it does not follow it: use the expression itself. In DOLFINx's bcs, "
            "give a pair (bc, expression)"
        )
    return Script(library, form, load, u, t, conditions, cost, constants)


def _is_trial(given: Any) -> bool:
    return isinstance(given, ufl.Argument) and given.number() == 1


def _with_variations_taken(form: Any) -> Any:
    """UFL would take them later, all at once, and stumble over Dt."""
    parts = (ufl.Form([integral]) for integral in form.integrals())
    taken = (
        expand_derivatives(it) if extract_type(it, ufl.classes.CoefficientDerivative) else it
        for it in parts
    )
    return sum(taken, ufl.Form([]))


def _joined(
    library: Library, F: Any, unknowns: list[Any], cost: Any, bcs: list[Any], known: Sequence[Any]
) -> tuple[Any, Any, Any, list[Condition]]:
    """A Function for each field, and perhaps a form for each, as one on the mixed space."""
    if not all(map(library.is_function, unknowns)):
        raise InputError(_WHAT_U_IS)
    spaces = [it.ufl_function_space() for it in unknowns]
    if any(len(library.subspaces(it)) > 1 for it in spaces):
        raise InputError("in a list of unknowns, none may be on a mixed space")
    forms = list(F) if isinstance(F, list | tuple) else [F]
    if len(forms) not in (1, len(spaces)) or not all(isinstance(it, ufl.Form) for it in forms):
        raise InputError("F must be one UFL form, or a list with one for each of the unknowns")
    both = library.product(spaces)
    w = library.set_flat(library.function(both), np.concatenate([*map(library.flat, unknowns)]))
    fields, tests = (parts_of(it, spaces) for it in (w, library.argument(both, 0)))
    names, total = dict(zip(unknowns, fields, strict=True)), ufl.Form([])
    for number, form in enumerate(map(_with_variations_taken, forms)):
        own = {}
        for argument in (it for it in terminals_of(form) if isinstance(it, ufl.Argument)):
            fits = [k for k, it in enumerate(spaces) if it == argument.ufl_function_space()]
            if argument.part() is not None:
                fits = [argument.part()]
            elif forms[1:] and not argument.number():
                fits = [number] * (number in fits)
            if len(fits) != 1:
                raise InputError("each test function of F must belong to just one of the unknowns")
            own[argument] = (tests, fields)[argument.number()][fits[0]]
        total += ufl.replace(form, names | own)
    firsts = np.cumsum([0, *map(library.size, spaces)])
    conditions = [_on_one_of(library, it, spaces, firsts, known) for it in bcs]
    return total, w, cost and ufl.replace(cost, names), conditions


def _on_one_of(
    library: Library, given: Any, spaces: list[Any], firsts: Any, known: Sequence[Any]
) -> Condition:
    found = []
    for space, first in zip(spaces, firsts, strict=False):
        with suppress(InputError):
            [own] = library.conditions([given], space, known)
            found.append(replace(own, rows=own.rows + first))
    if len(found) != 1:
        raise InputError(
            "each of bcs must be a DirichletBC on the space of just one of the unknowns"
        )
    return found[0]
