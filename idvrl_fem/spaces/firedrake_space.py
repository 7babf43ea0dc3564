"""P1 and P2 elements, assembled by Firedrake from UFL forms."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.simplices import find_rows
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.space import Quadrature
from idvrl_fem.spaces.ufl_space import UflSpace


def to_scipy(form: Any) -> Sparse:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    starts, columns, entries = matrix.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=matrix.getSize())


def firedrake_mesh(mesh: Mesh, cells: Ints) -> Any:
    plex = fd.mesh.plex_from_cell_list(
        mesh.dimension, cells.astype(np.int32), mesh.points, fd.COMM_SELF
    )
    return fd.Mesh(plex, dim=mesh.coordinates, comm=fd.COMM_SELF)


class FiredrakeSpace(UflSpace):
    engine = "firedrake"

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        super().__init__(mesh, degree)
        self._native = firedrake_mesh(mesh, mesh.cells)
        self.function_space = space = fd.FunctionSpace(self._native, "CG", degree)
        self._arguments = fd.TrialFunction(space), fd.TestFunction(space)
        self._dx = fd.dx(domain=self._native, degree=2 * degree)
        axes = fd.SpatialCoordinate(self._native)
        places = np.column_stack([fd.Function(space).interpolate(x).dat.data_ro for x in axes])
        self._match(places, space.cell_node_list)

    def coefficients(self, function: Any) -> Floats:
        return np.array(function.dat.data_ro[self._theirs])

    def _matrix(self, form: Any) -> Sparse:
        return to_scipy(form)

    def _at_points(self, values: Floats) -> Any:
        return fd.Function(self._point_space, val=values)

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
        values = self._to_points(self._arguments[0])
        return Quadrature(values @ self.nodes, weights, cells, values)
