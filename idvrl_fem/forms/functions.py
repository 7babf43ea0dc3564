"""Between a run's nodal values and a library's `Function`s."""

import hashlib
import itertools
import math
from typing import Any

import numpy as np

from idvrl_fem.compute.factors import Factors
from idvrl_fem.forms.choose import library_of
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.library import Library
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError

_lifts: dict[tuple[Any, Any, bytes], Sparse] = {}


def values_at_nodes(function: Any, nodes: Floats | None) -> Floats:
    """Shaped as a policy takes them."""
    if nodes is None:
        raise InputError("this policy takes a simulator's observations, not a Function")
    if (library := library_of(function)) is None or not library.is_function(function):
        raise InputError("a policy takes an array, or a Function of Firedrake or DOLFINx")
    lift = _lift(library, function.ufl_function_space(), nodes)
    values = (lift @ library.flat(function)).reshape(-1, len(nodes))
    return np.asarray(values[0] if len(values) == 1 else values)


def components_of(space: Any) -> int:
    if library_of(space) is None or not hasattr(space, "value_shape"):
        raise InputError("give a function space of Firedrake or DOLFINx")
    return math.prod(space.value_shape)


def function_from(space: Any, nodes: Floats, values: Floats) -> Any:
    """The nearest function of the space."""
    library, count = library_of(space), components_of(space)
    assert library is not None
    shape = (count, len(nodes))[count == 1 :]
    if np.shape(values) != shape:
        raise InputError(f"the values must have shape {shape}, not {np.shape(values)}")
    lift = _lift(library, space, nodes)
    coefficients = Factors(lift.T @ lift).solve(lift.T @ np.reshape(values, (-1, 1)))
    return library.set_flat(library.function(space), coefficients[:, 0])


def _lift(library: Library, space: Any, nodes: Floats) -> Sparse:
    """A policy is called at every step, so this is kept. Coordinates may move in between."""
    places = library.coordinates(space).tobytes() + nodes.tobytes()
    key = space.ufl_domain(), space.ufl_element(), hashlib.sha1(places).digest()
    if key not in _lifts:
        if len(_lifts) > 3:
            _lifts.clear()
        _lifts[key] = _find_lift(Layout(library, space), nodes)
    return _lifts[key]


def _find_lift(layout: Layout, nodes: Floats) -> Sparse:
    """The run's nodes may be those of a richer space, of which this one was a part."""
    degrees = range(layout.degree, layout.degree + 4)
    for degree, continuous in itertools.product(degrees, (True, False)[not layout.continuous :]):
        if layout.geometry.count * degree**layout.geometry.cell.dimension > 6 * len(nodes):
            break
        own = layout.geometry.nodes(degree, continuous)
        if own.points.shape != nodes.shape:
            continue
        tolerance = 1e-6 * np.ptp(nodes, axis=0).max()
        order: Ints = np.arange(len(nodes))
        if np.abs(own.points - nodes).max() > tolerance:
            distances, order = Neighbours(own.points).nearest(nodes)
            if distances.max() > tolerance:
                continue
            if len(np.unique(order)) < len(order):
                raise InputError("the mesh has a slit, whose two sides cannot be told apart here")
        rows = len(nodes) * np.arange(components_of(layout.space))[:, None] + order
        return layout.lift(own)[rows.ravel()]
    raise InputError("the function space must have the mesh and the degree of the run")
