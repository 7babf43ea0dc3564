"""P1 and P2 elements, assembled by DOLFINx from UFL forms."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.spaces import dolfinx_arrays as arrays
from idvrl_fem.spaces.dolfinx_import import basix, dolfinx
from idvrl_fem.spaces.space import Quadrature
from idvrl_fem.spaces.ufl_space import UflSpace

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


class DolfinxSpace(UflSpace):
    engine = "dolfinx"

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        super().__init__(mesh, degree)
        self._cell = cell = SIMPLICES[mesh.dimension]
        self._native = native = arrays.dolfinx_mesh(mesh.points, mesh.cells, cell)
        element = arrays.lagrange(cell, degree)
        self._space = space = dolfinx.fem.functionspace(native, element)
        self._arguments = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._dx = ufl.dx(domain=native, degree=2 * degree)
        self._at, self._weights = basix.make_quadrature(native.basix_cell(), 2 * degree)
        order, cells = arrays.numbering(space)
        places = np.empty((len(order), mesh.coordinates))
        places[cells] = arrays.places_in_cells(native, element.basix_element.points)
        self._match(places, cells)

    def _matrix(self, form: Any) -> Sparse:
        return arrays.to_scipy(form)

    def _at_points(self, values: Floats) -> Any:
        element = basix.ufl.quadrature_element(self._cell, degree=2 * self.degree)
        space = dolfinx.fem.functionspace(self._native, element)
        return arrays.set_flat(dolfinx.fem.Function(space), values)

    def _to_points(self, expression: Any) -> Sparse:
        return arrays.to_points(expression, self._space, self._at)[0][:, self._theirs]

    @cached_property
    def quadrature(self) -> Quadrature:
        cells = np.asarray(self._native.topology.original_cell_index, dtype=int)
        weights = np.outer(self.mesh.cell_measures[cells], self._weights / self._weights.sum())
        values = self._to_points(self._arguments[0])
        return Quadrature(values @ self.nodes, weights.ravel(), cells.repeat(len(self._at)), values)
