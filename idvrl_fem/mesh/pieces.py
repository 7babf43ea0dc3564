"""Cut cells into smaller simplices, to integrate over shapes that the mesh does not follow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Bools, Floats, Ints

_MAX_PIECES = 200_000


@dataclass(frozen=True)
class Pieces:
    """Simplices inside cells. `barycentric[p, k]` places corner k of piece p in `cells[p]`."""

    mesh: Mesh
    cells: Ints
    barycentric: Floats

    @classmethod
    def whole(cls, mesh: Mesh, cells: Ints) -> "Pieces":
        return cls(mesh, cells, np.tile(np.eye(mesh.dimension + 1), (len(cells), 1, 1)))

    @property
    def corners(self) -> Floats:
        return self.barycentric @ self.mesh.points[self.mesh.cells[self.cells]]

    @property
    def measures(self) -> Floats:
        return np.abs(np.linalg.det(self.barycentric)) * self.mesh.cell_measures[self.cells]

    def select(self, keep: Bools) -> "Pieces":
        return Pieces(self.mesh, self.cells[keep], self.barycentric[keep])

    def refine(self, wanted: Callable[[Floats], Bools], rounds: int) -> "Pieces":
        """Halve, again and again, the pieces whose corners `wanted` picks."""
        pieces = self
        pairs = simplices.corner_pairs(self.mesh.dimension + 1)
        for _ in range(rounds):
            corners = pieces.corners
            rows = np.flatnonzero(wanted(corners))
            if not len(rows) or len(rows) + len(corners) > len(self.cells) + _MAX_PIECES:
                break
            first, second = pairs[simplices.edge_lengths(corners[rows]).argmax(axis=1)].T
            pieces = pieces._split(rows, first, second, np.full(len(rows), 0.5))
        return pieces

    def clip(self, level: Callable[[Floats], Floats]) -> "Pieces":
        """Keep where `level(points) <= 0`. This is exact if `level` is linear."""
        pieces, values = self, level(self.corners)
        while len(rows := np.flatnonzero((values.min(axis=1) < 0) & (values.max(axis=1) > 0))):
            inner, outer = values[rows].argmin(axis=1), values[rows].argmax(axis=1)
            crossing = values[rows, inner] / (values[rows, inner] - values[rows, outer])
            pieces = pieces._split(rows, inner, outer, crossing)
            added = values[rows]
            added[np.arange(len(rows)), outer] = 0
            values[rows, inner] = 0
            values = np.concatenate([values, added])
        return pieces.select(values.max(axis=1) <= 0)

    def _split(self, rows: Ints, first: Ints, second: Ints, fraction: Floats) -> "Pieces":
        """Cut an edge of each row. The half at `second` stays in place, the other is appended."""
        kept = self.barycentric.copy()
        cut = kept[rows, first] + fraction[:, None] * (kept[rows, second] - kept[rows, first])
        added = kept[rows]
        added[np.arange(len(rows)), second] = cut
        kept[rows, first] = cut
        cells = np.concatenate([self.cells, self.cells[rows]])
        return Pieces(self.mesh, cells, np.concatenate([kept, added]))
