"""Our own state, rate and clock, which take the place of the user's in their forms."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from idvrl_fem.forms.system import ANY_SPAN, Span
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.firedrake_import import firedrake as fd


def flat(function: Any) -> Floats:
    """The coefficients, in the order of an assembled matrix."""
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions], dtype=float)


def set_flat(function: Any, values: Floats) -> Any:
    for part in function.subfunctions:
        own = part.dat.data
        own[:], values = values[: own.size].reshape(own.shape), values[own.size :]
    return function


def terminals_of(given: Any) -> set[Any]:
    parts = [it.integrand() for it in given.integrals()] if isinstance(given, ufl.Form) else [given]
    return {terminal for part in parts for terminal in traverse_unique_terminals(part)}


class Variables:
    """The user's objects are never changed, and what they do to them later changes nothing here.

    `span` holds two `Constant`s: the times from the state back to its step's start, and to its end.
    """

    def __init__(self, u: Any, t: Any, span: tuple[Any, ...] = ()) -> None:
        if t is not None and not (
            (isinstance(t, fd.Constant) and not t.ufl_shape)
            or (isinstance(t, fd.Function) and t.ufl_element().family() == "Real")
        ):
            raise InputError("t must be the Constant that stands for time in the form")
        self.space, self.start = u.function_space(), flat(u)
        self.first_time = 0.0 if t is None else float(t)
        self.state, self.rate = fd.Function(self.space), fd.Function(self.space)
        self.t = fd.Constant(0.0)
        self._own = {u: self.state, self.rate: self.rate} | ({} if t is None else {t: self.t})
        self.span = span
        self._own |= {it: it for it in span}
        self._pieces = set(u.subfunctions) - {u}
        if not np.isfinite(self.start).all():
            raise InputError("the start is not finite at every node")
        self.rewind()

    def set_time(self, t: float, span: Span = ANY_SPAN) -> None:
        for constant, value in zip(
            (self.t, *self.span), (self.first_time + t, *span), strict=False
        ):
            constant.assign(value)

    def rewind(self) -> None:
        set_flat(self.state, self.start)
        self.rate.zero()
        self.set_time(0.0)

    def changes_in(self, terminals: set[Any]) -> bool:
        """Whether the user's u or t is among them."""
        return any(self._own.get(it) is own for it in terminals for own in (self.state, self.t))

    def adopt(self, given: Any) -> Any:
        """The form or expression in our variables, with copies of all other data."""
        for terminal in terminals_of(given) - set(self._own):
            if terminal in self._pieces:
                raise InputError("write the model with split(u), not with u.subfunctions or u.sub")
            if isinstance(terminal, fd.Function):
                self._own[terminal] = terminal.copy(deepcopy=True)
            elif isinstance(terminal, fd.Constant):
                self._own[terminal] = fd.Constant(
                    terminal.dat.data_ro.reshape(terminal.ufl_shape).copy()
                )
        return ufl.replace(given, self._own)


def without_operators(form: Any, *changing: Any) -> Any:
    """An `interpolate` of data becomes a Function. No kernel can hold one of what is `changing`."""
    found = {}
    for operator in extract_type(form, ufl.classes.BaseFormOperator):
        terminals, is_plain = terminals_of(operator), isinstance(operator, ufl.Interpolate)
        if not is_plain or any(
            isinstance(it, ufl.Argument) or it in set(changing) for it in terminals
        ):
            name = (
                "interpolate(...) of u, t or an argument" if is_plain else type(operator).__name__
            )
            raise InputError(
                f"{name} cannot stand in a form. Write the expression itself, or make it a field "
                "of a mixed space"
            )
        found[operator] = fd.assemble(operator)
    return ufl.replace(form, found) if found else form
