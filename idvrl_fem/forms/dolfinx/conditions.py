"""DOLFINx's Dirichlet conditions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from idvrl_fem.forms.dolfinx.interpolation import interpolator
from idvrl_fem.forms.library import Condition, Evaluator
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces import dolfinx_arrays as arrays
from idvrl_fem.spaces.dolfinx_import import dolfinx

fem = dolfinx.fem


def condition_of(given: Any, space: Any, known: Sequence[Any]) -> Condition:
    """A `DirichletBC`, or a pair of one and the UFL expression that stands for its value."""
    condition, value = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    if not isinstance(condition, fem.DirichletBC):
        raise InputError(
            f"bcs must be DirichletBCs, and {type(condition).__name__} is not supported"
        )
    held = getattr(condition.function_space, "_cpp_object", condition.function_space)
    if not space._cpp_object.contains(held):
        raise InputError("a DirichletBC is not on the model's function space, or a part of it")
    view = space
    for index in held.component():
        view = view.sub(index)
    part = fem.functionspace(space.mesh, view.ufl_element())
    # DOLFINx's numbers in the whole space, of the part's coefficients.
    theirs = arrays.numbering(view).order
    picks = np.flatnonzero(np.isin(theirs, condition.dof_indices()[0]))
    rows = np.argsort(arrays.numbering(space).order)[theirs[picks]]
    if value is None:
        own = getattr(condition.g, "_cpp_object", condition.g)
        value = next((it for it in known if it._cpp_object is own), None)
    if value is None:
        whole = fem.Function(space)
        condition.set(whole.x.array)
        value = arrays.set_flat(fem.Function(part), whole.x.array[theirs])
    elif (value := ufl.as_ufl(value)).ufl_shape != tuple(part.value_shape):
        raise InputError(
            f"a DirichletBC's value has the shape {value.ufl_shape}, and its space the shape "
            f"{tuple(part.value_shape)}"
        )

    def evaluator(value: Any) -> Evaluator:
        evaluate = interpolator(value, part)
        return lambda: evaluate()[picks]

    return Condition(rows, value, evaluator)
