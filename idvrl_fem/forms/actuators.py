"""A user's actuators, as coefficients in their space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from idvrl_fem.discretize.profiles import without_tails
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.problem import FormActuator
from idvrl_fem.forms.variables import Variables
from idvrl_fem.model.parts import Actuator
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import Log

_log = Log(__name__)


def read_actuators(
    given: Any, bounds: Any, layout: Layout, variables: Variables, driven: Sequence[int]
) -> tuple[list[FormActuator], Floats, list[int]]:
    """The actuators, their profiles, and the subspaces that they act on.

    One that does not say where it acts must fit just one of the subspaces `driven`.
    """
    if not isinstance(given, list | tuple):
        raise InputError("actuators must be a list of Functions or UFL expressions")
    part_of = {field: k for k, fields in enumerate(layout.fields) for field in fields}
    actuators, forced, library = [], set(), layout.library
    profiles: list[Floats] = []
    for number, (one, limits) in enumerate(zip(given, _bounds(bounds, len(given)), strict=True), 1):
        if library.is_constant(one) and (name := variables.name_of(one)):
            one = Actuator(name=name)
        if isinstance(one, Actuator):
            field = one.field or layout.fields[driven[0]][0]
            if field not in part_of:
                raise InputError(f"actuator {number}: {unknown_name('field', field, part_of)}")
            actuators.append(FormActuator(**(dict(one) | limits | {"field": field})))
            forced.add(part_of[field])
            continue
        try:
            profile = _profile(one, layout, variables, driven)
        except InputError as error:
            raise InputError(f"actuator {number} {error}") from None
        if library.is_constant(one):
            _log.warning(
                "actuator %d is a Constant, so it is a uniform source of that strength. The input "
                "does not change the Constant where F or bcs use it, unless you name it in "
                "`constants`. If a uniform source is meant, give a plain number",
                number,
            )
        name = library.name(one) if library.is_function(one) else None
        actuators.append(FormActuator(name=name, function=len(profiles), **limits))
        profiles.append(profile)
        forced |= set(layout.parts[profile != 0].tolist())
    return actuators, np.reshape(profiles, (-1, len(layout.parts))), sorted(forced)


def _bounds(bounds: Any, count: int) -> list[dict[str, Any]]:
    pairs = np.array((None, None) if bounds is None else bounds, dtype=object)
    if pairs.shape not in ((2,), (count, 2)):
        raise InputError("bounds must be (min, max), or one such pair for each actuator")
    return [
        {
            key: it
            for key, it in zip(("min", "max"), pair, strict=True)
            if it not in (None, np.inf, -np.inf)
        }
        for pair in np.broadcast_to(pairs, (count, 2))
    ]


def _profile(given: Any, layout: Layout, variables: Variables, driven: Sequence[int]) -> Floats:
    try:
        expression = ufl.as_ufl(given)
        shape, changes = expression.ufl_shape, variables.changes_in(expression)
    except (ValueError, AttributeError, TypeError):
        raise InputError("must be a Function, a UFL expression or an Actuator") from None
    if changes:
        raise InputError(
            "must not depend on u or t, or on a named Constant. Write such a term into F, times a "
            "named Constant that is the input"
        )
    library, whole = layout.library, tuple(layout.space.value_shape)
    profile: Floats = np.zeros(len(layout.parts))
    if library.is_function(given) and given.ufl_function_space() == layout.space:
        profile = library.flat(given)
    elif shape == whole:
        profile = library.interpolator(expression, layout.space)()
    else:
        fits = [k for k in driven if tuple(layout.subspaces[k].value_shape) == shape]
        if library.is_function(given):
            own = given.ufl_function_space()
            same = [k for k in fits if layout.subspaces[k].ufl_element() == own.ufl_element()]
            index = library.position(own, layout.space)
            fits = same or fits if index is None else [index]
        if len(fits) != 1:
            raise InputError(
                f"has the shape {shape}, which {'several fields' if fits else 'no field'} with a "
                f"time derivative can take. Give it the shape of u, {whole}, "
                "with zeros where it does not act"
            )
        profile[layout.parts == fits[0]] = library.interpolator(
            expression, layout.subspaces[fits[0]]
        )()
    if not np.isfinite(profile).all():
        raise InputError("is not finite at every node")
    if not profile.any():
        raise InputError("has no effect: it is zero at every node")
    return without_tails(profile)
