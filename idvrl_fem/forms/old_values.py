"""The Functions that hold the step before, in a user's residual."""

from typing import Any

import numpy as np

from idvrl_fem.forms.expressions import parts_of, parts_read, terminals_of
from idvrl_fem.forms.model import Script
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)


class OldValues:
    """Each holds all of u, or one of its subspaces."""

    def __init__(self, script: Script, given: Any) -> None:
        self._script, library = script, script.library
        self._subspaces = library.subspaces(script.u.ufl_function_space())
        self._given = self._read(given)
        self._parts, used = dict(self._given), terminals_of(script.form)
        for whole in (it for it, part in self._given.items() if part is None):
            for piece in (it for it in used if library.is_function(it)):
                if library.is_view(piece, whole):
                    part = library.position(piece.ufl_function_space(), whole.ufl_function_space())
                    if part is None:
                        raise InputError("write the model with ufl.split(u_old), or u_old[k]")
                    self._parts[piece] = part
        if used.isdisjoint(self._parts):
            raise InputError("F does not hold u_old")
        if script.cost is not None and not terminals_of(script.cost).isdisjoint(self._parts):
            raise InputError("the cost must be written in u, and not in u_old")
        self._warn_of_other_levels(used)

    def _read(self, given: Any) -> dict[Any, int | None]:
        u, library, count = self._script.u, self._script.library, len(self._subspaces)
        is_list = isinstance(given, list | tuple)
        if is_list and len(given) > count:
            raise InputError(
                "u_old has more Functions than u has fields. Schemes with one earlier level are "
                "taken, such as backward Euler and Crank-Nicolson, but not BDF2, leapfrog or "
                "Newmark"
            )
        found: dict[Any, int | None] = {}
        for number, old in enumerate(given if is_list else [given]):
            if old is None:
                continue
            if not library.is_function(old) or old is u:
                raise InputError("u_old must be the Function that holds the step before, and not u")
            element = old.ufl_element()
            fits = [k for k, it in enumerate(self._subspaces) if it.ufl_element() == element]
            if is_list and len(given) == count:
                fits = [number] * (number in fits)
            if element == u.ufl_element():
                found[old] = None
            elif len(fits) == 1:
                found[old] = fits[0]
            else:
                raise InputError(
                    "u_old must be on u's function space. Or give a list, with a Function or None "
                    "for each subspace"
                )
        return found

    def _warn_of_other_levels(self, used: set[Any]) -> None:
        """A further level starts as a copy of u_old, and would stay one."""
        library, u = self._script.library, self._script.u
        for other in (it for it in used - {u, *self._parts} if library.is_function(it)):
            for old in (it for it in self._given if it.ufl_element() == other.ufl_element()):
                if not (values := library.flat(other)).any() or np.array_equal(
                    values, library.flat(old)
                ):
                    _log.warning(
                        "F holds another Function like u_old, '%s'. It is taken as data that never "
                        "change. If your loop updates it, this is not your model",
                        library.name(other) or "unnamed",
                    )
                    return

    def as_parts_of(self, whole: Any) -> dict[Any, Any]:
        """For each of them, its part of an expression that has u's shape."""
        parts = parts_of(whole, self._subspaces)
        return {old: whole if k is None else parts[k] for old, k in self._parts.items()}

    def parts_in(self, expression: Any) -> set[int]:
        held = terminals_of(expression)
        return set().union(
            *(
                parts_read(expression, old, self._subspaces) if k is None else {k}
                for old, k in self._parts.items()
                if old in held
            )
        )

    def start(self) -> Floats:
        """Some scripts set u_old. Others set u, and copy it at the top of their loop."""
        library = self._script.library
        start, sizes = library.flat(self._script.u), [library.size(it) for it in self._subspaces]
        if any(library.flat(it).any() for it in self._given):
            owners = np.repeat(range(len(sizes)), sizes)
            for old, k in self._given.items():
                start[... if k is None else owners == k] = library.flat(old)
        if not np.isfinite(start).all():
            raise InputError("the start is not finite at every node")
        return start
