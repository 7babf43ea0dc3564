"""P1 and P2 elements, assembled by Firedrake from UFL forms."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.simplices import find_rows
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.simplex_space import SimplexSpace
from idvrl_fem.spaces.space import Form, Quadrature, matching_nodes


def to_scipy(form: Any) -> Sparse:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    starts, columns, entries = matrix.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=matrix.getSize())


def firedrake_mesh(mesh: Mesh, cells: Ints) -> Any:
    plex = fd.mesh.plex_from_cell_list(
        mesh.dimension, cells.astype(np.int32), mesh.points, fd.COMM_SELF
    )
    return fd.Mesh(plex, dim=mesh.coordinates, comm=fd.COMM_SELF)


class FiredrakeSpace(SimplexSpace):
    engine = "firedrake"

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        super().__init__(mesh, degree)
        self._native = firedrake_mesh(mesh, mesh.cells)
        self.function_space = space = fd.FunctionSpace(self._native, "CG", degree)
        self._dx = fd.dx(domain=self._native, degree=2 * degree)
        axes = fd.SpatialCoordinate(self._native)
        places = np.column_stack([fd.Function(space).interpolate(x).dat.data_ro for x in axes])
        # Firedrake renumbers the nodes: `ours[k]` is our number of its node k.
        self.ours = matching_nodes(self.nodes, self.cell_nodes, places, space.cell_node_list)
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
