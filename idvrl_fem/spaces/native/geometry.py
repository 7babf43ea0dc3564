"""A library's mesh as arrays: where its cells lie, and a mesh of simplices that follows them."""

from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.raw import Block
from idvrl_fem.mesh.split import split_block
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size
from idvrl_fem.spaces.native.cells import Lagrange, ReferenceCell

_FACTORS_OF: dict[str, tuple[int, ...]] = {"interval": (1,), "triangle": (2,), "tetrahedron": (3,)}
_FACTORS_OF |= {"quadrilateral": (1, 1), "hexahedron": (1, 1, 1)}


def degree_of(element: Any) -> int:
    """The least degree of a Lagrange space that holds it."""
    degree = element.embedded_superdegree
    return max(1, int(np.max(element.degree() if degree is None else degree)))


class Nodes(NamedTuple):
    """Equally spaced nodes, and each cell's. `raw` holds the library's numbers of those."""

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


class Geometry(ABC):
    """It copies the coordinates, which may be changed in place later.

    Cells are numbered as in a discontinuous space, whose nodes run through them one by one.
    Each library supplies the abstract methods.
    """

    engine: ClassVar[str]

    def __init__(self, native: Any, cell_names: list[str], degree: int) -> None:
        """The cell is the product of those named. `degree` is that of the coordinates."""
        if native.comm.size > 1:
            raise InputError("the mesh must be serial: build it on MPI.COMM_SELF")
        if unknown := [name for name in cell_names if name not in _FACTORS_OF]:
            raise InputError(f"a mesh of {unknown[0]} cells is not supported")
        factors = sum((_FACTORS_OF[it] for it in cell_names), ())
        self.native, self.cell = native, ReferenceCell(factors)
        self.basis = cache(lambda it: Lagrange(self.cell, it, self._reference_nodes(it)))
        self.nodes, self._shape = cache(self._nodes), self.basis(degree)
        self._control = self._places(degree)
        self.count = len(self._control)
        check_mesh_size(cells=self.count)

    @classmethod
    @abstractmethod
    def of_cells(cls, mesh: Mesh, cells: Ints) -> Self:
        """Straight cells between the mesh's points, with their corners in a file's order."""

    @abstractmethod
    def bent(self, places: Floats) -> Self:
        """With quadratic coordinates, which these places of each cell's nodes give."""

    @abstractmethod
    def named_mesh(self) -> Mesh:
        """Its simplices, with the library's markers as names."""

    @abstractmethod
    def lifted_jumps(self, degree: int, axis: int) -> Sparse:
        """∫ (mean of u − u) n v over the inner sides of all cells, in the discontinuous space."""

    @abstractmethod
    def penalty_on_jumps(self, degree: int, by_cell: Floats) -> Sparse:
        """∫ (mean of `by_cell`) [u] [v] over the inner facets, in the discontinuous space."""

    @abstractmethod
    def _reference_nodes(self, degree: int) -> Floats:
        """Equally spaced."""

    @abstractmethod
    def _places(self, degree: int) -> Floats:
        """Of those nodes, shaped (cells, nodes, coordinates)."""

    @abstractmethod
    def _numbers(self, degree: int) -> Ints:
        """Of those nodes in the continuous space, cell after cell."""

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
        raw = self._numbers(degree)
        points = points.reshape(len(raw), -1)
        gaps = points - points[np.unique(raw, return_index=True)[1][raw]]
        seams = (np.abs(gaps) > 1e-7 * np.ptp(points, axis=0).max()) @ 2 ** np.arange(gaps.shape[1])
        is_inner = np.tile(self.basis(1).values(basis.nodes).max(axis=1) < 1 - 1e-9, self.count)
        keys = (8 * is_inner + seams) * (raw.max() + 1) + raw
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
