"""P1 and P2 elements, assembled by Firedrake from UFL forms."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Ints, Sparse
from idvrl_fem.errors import InputError
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.mesh.simplices import find_rows
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.space import Form, Quadrature, Space


def to_scipy(form: Any) -> Sparse:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    starts, columns, entries = matrix.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=matrix.getSize())


@lru_cache(maxsize=2)
def positions(function_space: Any) -> Floats:
    """Where the degrees of freedom of a scalar Firedrake space lie."""
    native = function_space.mesh()
    components = [
        fd.Function(function_space).interpolate(x).dat.data_ro for x in fd.SpatialCoordinate(native)
    ]
    return np.column_stack(components)


def matching_nodes(function_space: Any, nodes: Floats | None) -> Ints:
    """For each degree of freedom of a scalar Firedrake space, the row of `nodes` at its place."""
    theirs = positions(function_space) if function_space.value_size == 1 else None
    if nodes is not None and theirs is not None and theirs.shape == nodes.shape:
        distances, ours = Neighbours(nodes).nearest(theirs)
        if distances.max() <= 1e-6 * np.ptp(nodes, axis=0).max():
            if len(np.unique(ours)) < len(ours):
                raise InputError("the mesh has a slit, whose two sides cannot be told apart here")
            return ours
    raise InputError("the function space must be scalar, with the mesh and degree of the run")


def values_at_nodes(function: Any, nodes: Floats | None) -> Floats:
    ours = matching_nodes(function.function_space(), nodes)
    return np.array(function.dat.data_ro[np.argsort(ours)])


def function_from(function_space: Any, nodes: Floats, values: Floats) -> Any:
    if np.shape(values) != (len(nodes),):
        raise InputError(f"the values must have shape ({len(nodes)},), not {np.shape(values)}")
    return fd.Function(
        function_space, val=np.asarray(values, float)[matching_nodes(function_space, nodes)]
    )


class FiredrakeSpace(Space):
    """`function_space` is the Firedrake space on `mesh`. It is built here unless it is given."""

    engine = "firedrake"

    def __init__(self, mesh: Mesh, degree: int = 1, function_space: Any = None) -> None:
        super().__init__(mesh, degree)
        if function_space is None:
            cells = mesh.cells.astype(np.int32)
            plex = fd.mesh.plex_from_cell_list(mesh.dimension, cells, mesh.points, fd.COMM_SELF)
            native = fd.Mesh(plex, dim=mesh.coordinates, comm=fd.COMM_SELF)
            function_space = fd.FunctionSpace(native, "CG", degree)
        self.function_space = function_space
        self._native = function_space.mesh()
        self._dx = fd.dx(domain=self._native, degree=2 * degree)
        # Firedrake renumbers the nodes: `ours[k]` is our number of its node k.
        self.ours = self.numbers_for(positions(function_space), function_space.cell_node_list)
        self._theirs = np.argsort(self.ours)

    def coefficients(self, function: Any) -> Floats:
        return np.array(function.dat.data_ro[self._theirs])

    def matrix(self, form: Any) -> Sparse:
        return to_scipy(form)[self._theirs][:, self._theirs]

    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        u, v = fd.TrialFunction(self.function_space), fd.TestFunction(self.function_space)
        integrand = {
            "mass": u * v,
            "stiffness": fd.inner(fd.grad(u), fd.grad(v)),
            "derivative": u.dx(axis) * v,
        }[form]
        if np.ndim(coefficient) == 0:
            return coefficient * self.matrix(integrand * self._dx)
        varying = fd.Function(self._point_space, val=np.array(coefficient, dtype=float))
        return self.matrix(varying * integrand * self._dx)

    @cached_property
    def _point_space(self) -> Any:
        return fd.FunctionSpace(self._native, "Quadrature", 2 * self.degree)

    def _to_points(self, expression: Any) -> Sparse:
        return to_scipy(fd.interpolate(expression, self._point_space))[:, self._theirs]

    @cached_property
    def quadrature(self) -> Quadrature:
        weights = fd.assemble(fd.TestFunction(self._point_space) * self._dx).dat.data_ro.copy()
        # Vertices have the lowest numbers, so they tell which of our cells each of theirs is.
        nodes = np.sort(self.ours[self.function_space.cell_node_list], axis=1)
        cells = np.empty(len(weights), dtype=int)
        our_cells = find_rows(nodes[:, : self.mesh.dimension + 1], self.mesh.cells)
        cells[self._point_space.cell_node_list] = our_cells[:, None]
        values = self._to_points(fd.TrialFunction(self.function_space))
        return Quadrature(values @ self.nodes, weights, cells, values)

    def gradient(self, axis: int) -> Sparse:
        return self._to_points(fd.TrialFunction(self.function_space).dx(axis))
