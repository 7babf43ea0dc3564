"""Our own state, rate, clock and Constants, which take the place of the user's in their forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from idvrl_fem.forms.expressions import component_names, shaped, terminals_of
from idvrl_fem.forms.library import Library
from idvrl_fem.forms.system import ANY_SPAN, CLOCKS, Setting
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


class Variables:
    """The user's objects are never changed, and what they do to them later changes nothing here.

    `numbers` are scalar Constants, in the order of a kernel's: the time, the `span`, and the named
    ones' components. `usual` has their values, and those of `varying` may differ from them.
    """

    def __init__(
        self, library: Library, u: Any, t: Any = None, constants: Mapping[str, Any] | None = None
    ) -> None:
        if t is not None and not (library.is_constant(t) and not t.ufl_shape):
            raise InputError("t must be the Constant that stands for time in the form")
        self.library, self.space, self.start = library, u.ufl_function_space(), library.flat(u)
        self.state, self.rate = library.function(self.space), library.function(self.space)
        self.numbers = [library.constant(self.space, 0.0) for _ in range(CLOCKS)]
        self.t, self.span = self.numbers[0], tuple(self.numbers[1:])
        self.usual = np.array([0.0 if t is None else library.value(t).item(), *ANY_SPAN])
        self._u, self._own = u, {u: self.state} | ({} if t is None else {t: self.t})
        self.names: list[str] = []
        self.varying: set[Any] = set()
        for name, constant in (constants or {}).items():
            self._add_constant(name, constant)
        self._own |= {it: it for it in (self.state, self.rate, *self.numbers)}
        if not np.isfinite(self.start).all():
            raise InputError("the start is not finite at every node")
        self.rewind()

    def _add_constant(self, name: str, constant: Any) -> None:
        if not self.library.is_constant(constant):
            raise InputError(
                f"constants: '{name}' must be a Constant, not {type(constant).__name__}"
            )
        if constant in self._own:
            raise InputError(f"constants: '{name}' is the time, or has another name already")
        names = component_names(name, constant.ufl_shape)
        own = [self.library.constant(self.space, 0.0) for _ in names]
        self._own[constant] = shaped(own, constant.ufl_shape)
        self.names, self.numbers = self.names + names, self.numbers + own
        self.usual = np.append(self.usual, self.library.value(constant))

    @property
    def named(self) -> list[Any]:
        return self.numbers[CLOCKS:]

    def name_of(self, constant: Any) -> str | None:
        """Of a user's scalar Constant."""
        own = self._own.get(constant)
        return next(
            (name for name, it in zip(self.names, self.named, strict=True) if it is own), None
        )

    def settle(self, setting: Setting) -> None:
        span = ANY_SPAN if setting.time_step is None else (setting.time_step, 0.0)
        self.usual = np.array([self.usual[0], *span, *setting.constants])
        self.varying = {
            it for it, varies in zip(self.named, setting.varying, strict=True) if varies
        }
        self.rewind()

    def set_numbers(self, numbers: Floats) -> None:
        for constant, value in zip(self.numbers, numbers, strict=True):
            self.library.assign(constant, value)

    def rewind(self) -> None:
        self.library.set_flat(self.state, self.start)
        self.library.set_flat(self.rate, 0 * self.start)
        self.set_numbers(self.usual)

    def changes_in(self, expression: Any) -> bool:
        """Whether it holds the user's u or t, or a named Constant."""
        own = (self._own[it] for it in terminals_of(expression) if it in self._own)
        return any(terminals_of(it) & {self.state, *self.numbers} for it in own)

    def adopt(self, given: Any) -> Any:
        """The form or expression in our variables, with copies of all other data."""
        library = self.library
        for terminal in terminals_of(given) - set(self._own):
            if library.is_function(terminal):
                if library.is_view(terminal, self._u):
                    raise InputError(
                        "write the model with ufl.split(u), not with u.subfunctions, u.split() or "
                        "u.sub"
                    )
                self._own[terminal] = library.copy(terminal)
            elif library.is_constant(terminal):
                self._own[terminal] = library.constant(self.space, library.value(terminal))
        return ufl.replace(given, self._own)


def without_operators(library: Library, form: Any, *changing: Any) -> Any:
    """An `interpolate` of data becomes a Function. No kernel can hold one of what is `changing`."""
    found = {}
    for operator in extract_type(form, ufl.classes.BaseFormOperator):
        terminals, is_plain = terminals_of(operator), isinstance(operator, ufl.Interpolate)
        if not is_plain or any(
            isinstance(it, ufl.Argument) or it in set(changing) for it in terminals
        ):
            name = "interpolate(...) of u, t, a named Constant or an argument"
            raise InputError(
                f"{name if is_plain else type(operator).__name__} cannot stand in a form. Write "
                "the expression itself, or make it a field of a mixed space"
            )
        found[operator] = library.assembled_operator(operator)
    return ufl.replace(form, found) if found else form
