"""P1 and P2 on straight simplices.

All engines number these nodes alike: the mesh's vertices, then for P2 the middles of its edges.
An engine supplies the assembly over cells. What follows from the geometry alone is shared.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.spaces import reference
from idvrl_fem.spaces.space import Quadrature, Space, rows_at_nodes


class SimplexSpace(Space):
    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.degree = mesh, degree
        self.edges = np.empty((0, 2), dtype=int)
        if degree == 2:
            edges = mesh.cells[:, simplices.corner_pairs(mesh.dimension + 1)].reshape(-1, 2)
            self.edges = edges[simplices.label_rows(edges)[1]]
        self.nodes = np.concatenate([mesh.points, mesh.points[self.edges].mean(axis=1)])
        self.size, self.element = len(self.nodes), f"P{degree}"

    @cached_property
    def cell_nodes(self) -> Ints:
        return self.nodes_of(self.mesh.cells)

    @property
    def drawn_cells(self) -> Ints:
        if self.degree == 1:
            return self.cell_nodes
        pieces = simplices.SUBCELLS[self.mesh.dimension]
        return self.cell_nodes[:, pieces].reshape(-1, self.mesh.dimension + 1)

    @cached_property
    def from_vertices(self) -> Sparse:
        count = len(self.mesh.points)
        halves = rows_at_nodes(np.full(self.edges.shape, 0.5), self.edges, count)
        return sparse.vstack([sparse.eye_array(count), halves], format="csr")

    def nodes_of(self, corners: Ints) -> Ints:
        """The nodes of cells or facets, in the reference element's order."""
        if self.degree == 1 or corners.shape[1] == 1:
            return corners
        edges = corners[:, simplices.corner_pairs(corners.shape[1])].reshape(-1, 2)
        middles = len(self.mesh.points) + simplices.find_rows(edges, self.edges)
        return np.hstack([corners, middles.reshape(len(corners), -1)])

    def nodes_on(self, facets: Ints) -> Ints:
        return np.unique(self.nodes_of(facets))

    def probe(self, points: Floats, reach: float | None = None) -> tuple[Sparse, Bools]:
        cells, barycentric = locate(self.mesh, points, reach)
        entries = reference.basis(barycentric, self.degree)
        entries[np.abs(entries) < 1e-9] = 0
        return rows_at_nodes(entries, self.cell_nodes[cells], self.size), cells >= 0

    def rule(self, dimension: int) -> tuple[Floats, Floats]:
        return reference.gauss_rule(dimension, 2 * self.degree)

    def facet_quadrature(self, facets: Ints) -> Quadrature:
        points, weights = self.rule(self.mesh.dimension - 1)
        corners = self.mesh.points[facets]
        barycentric = np.broadcast_to(points, (len(facets), *points.shape))
        weights = np.outer(simplices.measures(corners), weights)
        return self._quadrature(barycentric, corners, weights, self.nodes_of(facets))

    def part_quadrature(self, pieces: Pieces, contains: Callable[[Floats], Bools]) -> Quadrature:
        points, weights = reference.gauss_rule(self.mesh.dimension, 2 * self.degree)
        corners = self.mesh.points[self.mesh.cells[pieces.cells]]
        weights = np.outer(pieces.measures, weights)
        nodes = self.cell_nodes[pieces.cells]
        return self._quadrature(points @ pieces.barycentric, corners, weights, nodes)

    def _quadrature(
        self, barycentric: Floats, corners: Floats, weights: Floats, nodes: Ints
    ) -> Quadrature:
        return Quadrature(
            (barycentric @ corners).reshape(-1, self.mesh.coordinates),
            weights.ravel(),
            np.repeat(np.arange(len(nodes)), weights.shape[1]),
            rows_at_nodes(reference.basis(barycentric, self.degree), nodes[:, None], self.size),
        )

    def noise_factor(self, facets: Ints | None = None) -> Sparse:
        """Each element matrix is a multiple of the identity plus a rest of low rank.

        The identities add up to one column for each node. For P1 the rest is one for each cell.
        """
        corners = self.mesh.cells if facets is None else facets
        nodes, sizes = self.nodes_of(corners), simplices.measures(self.mesh.points[corners])
        points, weights = self.rule(corners.shape[1] - 1)
        values = reference.basis(points, self.degree)
        eigenvalues, vectors = np.linalg.eigh(values.T @ (weights[:, None] * values))
        rest = eigenvalues - eigenvalues[0]
        roots = (vectors * np.sqrt(rest)).T[rest > 1e-12]
        if len(roots) > 1:
            # Round-off picks the vectors of equal eigenvalues, and each processor picks others.
            generic = np.cos(np.outer(1 + np.arange(len(rest)), 1 + np.arange(len(roots))))
            turn, triangle = np.linalg.qr(roots @ generic)
            roots = (turn * np.sign(triangle.diagonal())).T @ roots
        diagonal = np.bincount(nodes.ravel(), np.repeat(sizes, nodes.shape[1]), self.size)
        own = sparse.diags_array(np.sqrt(eigenvalues[0] * diagonal), format="csr")[diagonal > 0]
        shared = rows_at_nodes(np.sqrt(sizes)[:, None, None] * roots, nodes[:, None], self.size)
        return sparse.vstack([own, shared]).T.tocsr()
