"""Between a run's nodal values and Firedrake's `Function`s."""

import hashlib
import itertools
from typing import Any

import numpy as np

from idvrl_fem.compute.factors import Factors
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.variables import flat, set_flat
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.firedrake_import import firedrake as fd

_lifts: dict[tuple[Any, bytes], Sparse] = {}


def values_at_nodes(function: Any, nodes: Floats | None) -> Floats:
    """Shaped as a policy takes them."""
    if nodes is None:
        raise InputError("this policy takes a simulator's observations, not a Function")
    values = (_lift(function.function_space(), nodes) @ flat(function)).reshape(-1, len(nodes))
    return np.asarray(values[0] if len(values) == 1 else values)


def function_from(space: Any, nodes: Floats, values: Floats) -> Any:
    """The nearest function of the space."""
    shape = (space.value_size, len(nodes))[space.value_size == 1 :]
    if np.shape(values) != shape:
        raise InputError(f"the values must have shape {shape}, not {np.shape(values)}")
    lift = _lift(space, nodes)
    coefficients = Factors(lift.T @ lift).solve(lift.T @ np.reshape(values, (-1, 1)))
    return set_flat(fd.Function(space), coefficients[:, 0])


def _lift(space: Any, nodes: Floats) -> Sparse:
    """A policy is called at every step, so this is kept. Coordinates may move in between."""
    coordinates = next(iter(space)).mesh().coordinates.dat.data_ro
    key = space, hashlib.sha1(coordinates.tobytes() + nodes.tobytes()).digest()
    if key not in _lifts:
        if len(_lifts) > 3:
            _lifts.clear()
        _lifts[key] = _find_lift(Layout(space), nodes)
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
        rows = len(nodes) * np.arange(layout.space.value_size)[:, None] + order
        return layout.lift(own)[rows.ravel()]
    raise InputError("the function space must have the mesh and the degree of the run")
