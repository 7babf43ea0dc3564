"""A DOLFINx mesh as a `Geometry`, with its tags as names."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import ufl

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces import dolfinx_arrays as arrays
from idvrl_fem.spaces.dolfinx_import import basix, dolfinx
from idvrl_fem.spaces.dolfinx_space import SIMPLICES
from idvrl_fem.spaces.native.geometry import degree_of
from idvrl_fem.spaces.native.ufl_geometry import UflGeometry

# A file goes round a side, and Basix counts along the axes.
_TENSOR_CELLS = {2: ("quadrilateral", [0, 1, 3, 2]), 3: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


class DolfinxGeometry(UflGeometry):
    """`tags` are `MeshTags` of its cells or facets."""

    engine = "dolfinx"

    def __init__(self, native: Any, tags: Sequence[Any] = ()) -> None:
        if native.geometry.x.dtype != np.float64:
            raise InputError("the mesh must have its coordinates in double precision")
        self._name, self._tags = native.topology.cell_name(), tags
        degree = degree_of(native.ufl_domain().ufl_coordinate_element())
        super().__init__(native, [self._name], degree)

    @classmethod
    def of_cells(cls, mesh: Mesh, cells: Ints) -> Self:
        if cells.shape[1] == mesh.dimension + 1:
            return cls(arrays.dolfinx_mesh(mesh.points, cells, SIMPLICES[mesh.dimension]))
        name, order = _TENSOR_CELLS[mesh.dimension]
        return cls(arrays.dolfinx_mesh(mesh.points, cells[:, order], name))

    def bent(self, places: Floats) -> Self:
        raw = self.nodes(2, True).raw
        points = np.empty((raw.max() + 1, places.shape[2]))
        points[raw] = places
        return type(self)(arrays.dolfinx_mesh(points, raw, self._name, 2))

    def named_mesh(self) -> Mesh:
        """Tags on inner facets have no names."""
        found, dimension = self.simplices, self.cell.dimension
        facets, cells, spans = self.sides()
        bits = 2 ** np.arange(spans.shape[1])
        reference = basix.topology(self.native.basix_cell())[dimension - 1]
        corners = np.array([bits[it].sum() for it in reference])
        keys, boundaries = 2 * bits[-1] * cells + spans @ bits, {}
        regions: dict[str, Ints] = {}
        for tags in self._tags:
            for value in np.unique(tags.values):
                own = np.asarray(tags.find(value), dtype=int)
                if tags.dim == dimension:
                    regions[str(value)] = np.flatnonzero(np.isin(found.parents, own))
                elif tags.dim == dimension - 1:
                    beside, sides = arrays.sides_of(self.native, own)
                    is_outer = beside[:, 0] == beside[:, 1]
                    wanted = 2 * bits[-1] * beside[is_outer, 0] + corners[sides[is_outer, 0]]
                    boundaries[str(value)] = facets[np.isin(keys, wanted)]
        boundaries = {name: own for name, own in boundaries.items() if len(own)}
        return Mesh(found.points, found.cells, boundaries, regions)

    def _space(self, degree: int, **more: Any) -> Any:
        return dolfinx.fem.functionspace(self.native, arrays.lagrange(self._name, degree, **more))

    def _reference_nodes(self, degree: int) -> Floats:
        return np.array(arrays.lagrange(self._name, degree).basix_element.points)

    def _places(self, degree: int) -> Floats:
        return arrays.places_in_cells(self.native, self.basis(degree).nodes)

    def _numbers(self, degree: int) -> Ints:
        return arrays.numbering(self._space(degree)).cells.ravel()

    def _across_facets(self, degree: int) -> tuple[Any, Any, Any]:
        space = self._space(degree, discontinuous=True)
        return ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dS

    def _by_cell(self, values: Floats) -> Any:
        return arrays.set_flat(dolfinx.fem.Function(self._space(0, discontinuous=True)), values)

    def _matrix(self, form: Any) -> Sparse:
        return arrays.to_scipy(form)
