"""A Firedrake mesh as arrays: where its cells lie, and a mesh of simplices that follows them."""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.raw import Block
from idvrl_fem.mesh.split import split_block
from idvrl_fem.runtime.arrays import Bools, Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.native.cells import Lagrange, ReferenceCell

_FACTORS_OF: dict[str, tuple[int, ...]] = {"interval": (1,), "triangle": (2,), "tetrahedron": (3,)}
_FACTORS_OF |= {"quadrilateral": (1, 1), "hexahedron": (1, 1, 1)}


def degree_of(element: Any) -> int:
    """The least degree of a Lagrange space that holds it."""
    return max(1, int(np.max(element.embedded_superdegree or element.degree())))


class Nodes(NamedTuple):
    """Equally spaced nodes, and each cell's. `raw` holds Firedrake's numbers of those."""

    basis: Lagrange
    points: Floats
    cells: Ints
    raw: Ints


class Simplices(NamedTuple):
    """Corner k of simplex s lies at `corners[s, k]` in the reference cell of `parents[s]`."""

    points: Floats
    cells: Ints
    parents: Ints
    corners: Floats


class Geometry:
    """It copies the coordinates, which may be changed in place later.

    Cells are numbered as in a discontinuous space, whose nodes run through them one by one.
    """

    def __init__(self, native: Any) -> None:
        if native.comm.size > 1:
            raise InputError("the mesh must be serial: build it with comm=COMM_SELF")
        cell = native.ufl_cell()
        names = [part.cellname for part in getattr(cell, "sub_cells", [cell])]
        if unknown := [name for name in names if name not in _FACTORS_OF]:
            raise InputError(f"a mesh of {unknown[0]} cells is not supported")
        self.native, self.cell = native, ReferenceCell(sum((_FACTORS_OF[it] for it in names), ()))
        self.basis, self.nodes = cache(self._basis), cache(self._nodes)
        self._shape = self.basis(degree_of(native.coordinates.ufl_element()))
        space = fd.VectorFunctionSpace(native, self.broken(self._shape.degree).ufl_element())
        places = np.array(fd.Function(space).interpolate(native.coordinates).dat.data_ro)
        self._control = places.reshape(-1, len(self._shape.nodes), space.value_size)
        self.count = len(self._control)
        check_mesh_size(cells=self.count)

    def broken(self, degree: int) -> Any:
        family = "DG" if self.cell.is_simplex else "DQ"
        return fd.FunctionSpace(self.native, family, degree, variant="equispaced")

    def _basis(self, degree: int) -> Lagrange:
        return Lagrange(self.cell, degree, self.broken(degree).finat_element.dual_basis[1].points)

    def place(self, cells: Ints, at: Floats) -> Floats:
        """The points that lie `at` these places in the reference cells."""
        return np.asarray(np.einsum("nk,nkc->nc", self._shape.values(at), self._control[cells]))

    def jacobians(self, cells: Ints, at: Floats) -> Floats:
        """Shaped (points, coordinates, dimension)."""
        slopes = np.stack([self._shape.values(at, k) for k in range(self.cell.dimension)], axis=2)
        return np.asarray(self._control[cells].transpose(0, 2, 1) @ slopes)

    def in_every_cell(self, at: Floats) -> tuple[Floats, Floats]:
        """Points and Jacobians, each shaped (cells, places, ...)."""
        slopes = np.stack([self._shape.values(at, k) for k in range(self.cell.dimension)], axis=2)
        return self._shape.values(at) @ self._control, self._control.transpose(0, 2, 1)[
            :, None
        ] @ slopes

    @cached_property
    def is_affine(self) -> bool:
        jacobians = self.in_every_cell(self._shape.nodes)[1]
        spread, size = (
            np.abs(it).max(axis=(1, 2, 3)) for it in (jacobians - jacobians[:, :1], jacobians)
        )
        return bool((spread < 1e-7 * size).all())

    def _nodes(self, degree: int, continuous: bool) -> Nodes:
        """Vertices come first. Across a periodic seam, a node has two places, and counts twice."""
        basis = self.basis(degree)
        points = self.in_every_cell(basis.nodes)[0]
        if not continuous:
            # A little inside their cell, so that a place tells which of them is meant.
            points += 1e-9 * (points.mean(axis=1, keepdims=True) - points)
            own = np.arange(points[..., 0].size).reshape(self.count, -1)
            return Nodes(basis, points.reshape(own.size, -1), own, own)
        space = fd.FunctionSpace(self.native, "CG", degree, variant="equispaced")
        numbers = fd.Function(space, val=np.arange(space.dim(), dtype=float))
        raw = fd.Function(self.broken(degree)).interpolate(numbers).dat.data_ro.round().astype(int)
        points = points.reshape(len(raw), -1)
        gaps = points - points[np.unique(raw, return_index=True)[1][raw]]
        seams = (np.abs(gaps) > 1e-7 * np.ptp(points, axis=0).max()) @ 2 ** np.arange(gaps.shape[1])
        is_inner = np.tile(self.basis(1).values(basis.nodes).max(axis=1) < 1 - 1e-9, self.count)
        keys = (8 * is_inner + seams) * space.dim() + raw
        _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        return Nodes(
            basis, points[first], cells.reshape(self.count, -1), raw.reshape(self.count, -1)
        )

    def between(self, nodes: Nodes) -> Simplices:
        local = nodes.basis.subcells()
        block = Block(self.cell.kind, nodes.cells[:, local].reshape(-1, local.shape[1]))
        in_space = np.pad(nodes.points, ((0, 0), (0, 3 - nodes.points.shape[1])))
        cells, rows = split_block(block, in_space, self.cell.dimension)
        parents = rows // len(local)
        which = (cells[:, :, None] == block.nodes[rows, None]).argmax(axis=2)
        corners = nodes.basis.nodes[local[(rows % len(local))[:, None], which]]
        return Simplices(nodes.points, cells, parents, corners)

    @cached_property
    def simplices(self) -> Simplices:
        """Fine enough to cut shapes out of cells that are curved or skewed."""
        parts = 3 if self.cell.dimension < 3 else min(self._shape.degree, 2)
        return self.between(self.nodes(1 if self.is_affine else parts, True))

    def sides(self) -> tuple[Ints, Ints, Bools]:
        """The simplices' facets on sides of cells, those cells, and their corners on that side."""
        found, dimension = self.simplices, self.cell.dimension
        middles = (found.corners.sum(axis=1, keepdims=True) - found.corners) / dimension
        spans = self.basis(1).values(middles.reshape(-1, dimension)) > 0
        on_side = ~spans.all(axis=1)
        facets = simplices.facets_of(found.cells).reshape(-1, dimension)
        return facets[on_side], found.parents.repeat(dimension + 1)[on_side], spans[on_side]
