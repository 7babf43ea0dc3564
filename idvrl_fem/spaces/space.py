"""The bridge: what every space hands over, once, as NumPy and SciPy arrays.

All spaces number their nodes alike: the mesh's vertices, then for P2 the middles of its edges.
An engine supplies the assembly over cells. What follows from the geometry alone is shared.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.spaces import reference

Form = Literal["mass", "stiffness", "derivative"]


@dataclass(frozen=True)
class Quadrature:
    """∫ f(u) ≈ weights · f(values @ u). `cells` holds each point's cell or facet."""

    points: Floats
    weights: Floats
    cells: Ints
    values: Sparse

    def mass(self, coefficient: float | Floats = 1.0) -> Sparse:
        return (
            self.values.T @ sparse.diags_array(self.weights * coefficient) @ self.values
        ).tocsr()

    def where(self, keep: Bools) -> "Quadrature":
        return Quadrature(
            self.points[keep], self.weights[keep], self.cells[keep], self.values[keep]
        )

    def load(self, density: float | Floats = 1.0) -> Floats:
        return np.asarray(self.values.T @ (self.weights * density))


def rows_at_nodes(entries: Floats, nodes: Ints, size: int) -> Sparse:
    """One sparse row for each row of `entries`, whose columns are that row of `nodes`."""
    width = entries.shape[-1]
    columns = np.broadcast_to(nodes, entries.shape).ravel()
    starts = np.arange(0, entries.size + 1, width)
    matrix = sparse.csr_array((entries.flatten(), columns.copy(), starts), (len(starts) - 1, size))
    matrix.eliminate_zeros()
    return matrix


def _towards_their_cells(nodes: Floats, cell_nodes: Ints) -> Floats:
    """Moved a little, so that the nodes on the two sides of a slit come apart."""
    members = rows_at_nodes(np.ones(cell_nodes.shape), cell_nodes, len(nodes))
    centres = members @ nodes / cell_nodes.shape[1]
    return np.asarray(0.9 * nodes + 0.1 * (members.T @ centres) / members.sum(axis=0)[:, None])


class Space(ABC):
    engine: ClassVar[str]

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.degree = mesh, degree
        self.edges = np.empty((0, 2), dtype=int)
        if degree == 2:
            edges = mesh.cells[:, simplices.corner_pairs(mesh.dimension + 1)].reshape(-1, 2)
            self.edges = edges[simplices.label_rows(edges)[1]]
        self.nodes = np.concatenate([mesh.points, mesh.points[self.edges].mean(axis=1)])
        self.size = len(self.nodes)

    @abstractmethod
    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        """∫ c u v, ∫ c ∇u·∇v or ∫ c ∂u/∂x_axis v. An array gives c at the quadrature points."""

    @property
    @abstractmethod
    def quadrature(self) -> Quadrature:
        """Over the whole mesh, and exact for the mass matrix."""

    @abstractmethod
    def gradient(self, axis: int) -> Sparse:
        """From nodal coefficients to a derivative at the points of `quadrature`."""

    @cached_property
    def mass(self) -> Sparse:
        return self.assemble("mass")

    @cached_property
    def cell_nodes(self) -> Ints:
        return self.nodes_of(self.mesh.cells)

    @property
    def drawn_cells(self) -> Ints:
        """Simplices between the nodes."""
        if self.degree == 1:
            return self.cell_nodes
        pieces = reference.SUBCELLS[self.mesh.dimension]
        return self.cell_nodes[:, pieces].reshape(-1, self.mesh.dimension + 1)

    @cached_property
    def from_vertices(self) -> Sparse:
        """Embeds the piecewise linear functions in this space."""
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

    def numbers_for(self, nodes: Floats, cell_nodes: Ints) -> Ints:
        """Our numbers for an engine's nodes, given where they lie and which each cell has."""
        ours = Neighbours(_towards_their_cells(self.nodes, self.cell_nodes))
        return ours.nearest(_towards_their_cells(nodes, cell_nodes))[1]

    def probe(self, points: Floats, reach: float | None = None) -> tuple[Sparse, Bools]:
        """The operator to values at points, with zero rows outside, and which are inside."""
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
        """Over a shape, which is given both as pieces of cells and as a test of points."""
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
        """A sparse S with S Sᵀ equal to the mass matrix of the mesh, or of these facets.

        Each element matrix is a multiple of the identity plus a rest of low rank. The identities
        add up to one column for each node, and for P1 the rest is one column for each cell.
        """
        corners = self.mesh.cells if facets is None else facets
        nodes, sizes = self.nodes_of(corners), simplices.measures(self.mesh.points[corners])
        points, weights = self.rule(corners.shape[1] - 1)
        values = reference.basis(points, self.degree)
        eigenvalues, vectors = np.linalg.eigh(values.T @ (weights[:, None] * values))
        rest = eigenvalues - eigenvalues[0]
        roots = (vectors * np.sqrt(rest)).T[rest > 1e-12]
        diagonal = np.bincount(nodes.ravel(), np.repeat(sizes, nodes.shape[1]), self.size)
        own = sparse.diags_array(np.sqrt(eigenvalues[0] * diagonal), format="csr")[diagonal > 0]
        shared = rows_at_nodes(np.sqrt(sizes)[:, None, None] * roots, nodes[:, None], self.size)
        return sparse.vstack([own, shared]).T.tocsr()
