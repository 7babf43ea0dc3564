"""A start that the user's function draws."""

import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from idvrl_fem.forms.variables import Variables
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_SLOW = 0.05  # Seconds.
_WHAT_IT_IS = (
    "start must take a NumPy Generator, and return a Function on u's space or its coefficients"
)


def checked_draw(given: Any, variables: Variables) -> Callable[[np.random.Generator], Floats]:
    library, space, size = variables.library, variables.space, len(variables.start)
    try:
        inspect.signature(given).bind(None)
    except TypeError:
        raise InputError(_WHAT_IT_IS) from None

    def draw(random: np.random.Generator) -> Floats:
        drawn = given(random)
        if library.is_function(drawn) and drawn.ufl_element() == space.ufl_element():
            values = library.flat(drawn)
        elif isinstance(drawn, ufl.core.expr.Expr) and drawn.ufl_shape == variables.state.ufl_shape:
            values = library.interpolator(drawn, space)()
        elif isinstance(drawn, np.ndarray) and drawn.size == size:
            values = library.from_array(space, drawn.ravel().astype(float))
        else:
            raise InputError(f"{_WHAT_IT_IS}, which are {size:,} numbers")
        if values.size != size or not np.isfinite(values).all():
            raise InputError("a start that was drawn is not finite, or is on another mesh")
        return values

    first, again = (draw(np.random.default_rng(0)) for _ in range(2))
    if not np.array_equal(first, again):
        raise InputError(
            "start must take all its random numbers from the Generator that it is given"
        )
    began = time.perf_counter()
    draw(np.random.default_rng())
    if (seconds := time.perf_counter() - began) > _SLOW:
        _log.warning(
            "drawing a start takes %.2g s, and each rollout needs one. If it interpolates a UFL "
            "expression, put its random numbers into Constants, or it is compiled each time",
            seconds,
        )
    return draw
