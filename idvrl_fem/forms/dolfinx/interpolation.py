"""UFL expressions as coefficients in a DOLFINx space."""

from typing import Any

import numpy as np
import ufl

from idvrl_fem.forms.expressions import parts_of
from idvrl_fem.forms.library import Evaluator
from idvrl_fem.spaces import dolfinx_arrays as arrays
from idvrl_fem.spaces.dolfinx_import import dolfinx

fem = dolfinx.fem


def subspaces_of(space: Any) -> list[Any]:
    element = space.ufl_element()
    if not element.is_mixed:
        return [space]
    return [fem.functionspace(space.mesh, it) for it in arrays.unmixed(element)]


def interpolator(expression: Any, space: Any) -> Evaluator:
    if isinstance(expression, fem.Function):
        own = expression.function_space
        if own.mesh is space.mesh and own.ufl_element() == space.ufl_element():
            return lambda: arrays.flat(expression)
    subspaces = subspaces_of(space)
    parts = list(map(_unmixed, parts_of(expression, subspaces), subspaces))
    return lambda: np.concatenate([part() for part in parts])


def _unmixed(expression: Any, space: Any) -> Evaluator:
    if not ufl.domain.extract_domains(expression):  # Plain numbers, which FFCx does not take.
        numbers = [expression((), {}, it) for it in np.ndindex(expression.ufl_shape)]
        expression = fem.Constant(space.mesh, np.reshape(numbers, expression.ufl_shape) * 1.0)
    points, function = space.element.interpolation_points, fem.Function(space)
    compiled = arrays.expression_at(expression, points() if callable(points) else points)

    def evaluate() -> Any:
        function.interpolate(compiled)
        return arrays.flat(function)

    return evaluate
