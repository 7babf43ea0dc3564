"""The bridge: what every space hands over, once, as NumPy and SciPy arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse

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

    def lumped(self, merged: bool) -> tuple["Quadrature", Sparse]:
        """For degree 1: each point gives its weight to the nodes, and takes their values.

        If `merged`, a node has one point. Also returns the matrix that takes coefficients along.
        """
        entries, (count, size) = sparse.coo_array(self.values), self.values.shape
        weights, nodes = self.weights[entries.row] * entries.data, entries.col
        kept, new = np.arange(len(nodes)), np.arange(len(nodes))
        if merged:
            _, kept, new = np.unique(nodes, return_index=True, return_inverse=True)
        totals, first = np.bincount(new, weights).astype(float), entries.row[kept]
        means = sparse.csr_array((weights / totals[new], (new, entries.row)), (len(kept), count))
        values = rows_at_nodes(np.ones((len(kept), 1)), nodes[kept, None], size)
        return Quadrature(self.points[first], totals, self.cells[first], values), means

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


def matching_nodes(nodes: Floats, cells: Ints, others: Floats, other_cells: Ints) -> Ints:
    """For each of `others`, its number in `nodes`. Both come with the nodes of each cell."""
    ours = Neighbours(_towards_their_cells(nodes, cells))
    return ours.nearest(_towards_their_cells(others, other_cells))[1]


def _towards_their_cells(nodes: Floats, cell_nodes: Ints) -> Floats:
    """Moved a little, so that the nodes on the two sides of a slit come apart."""
    members = rows_at_nodes(np.ones(cell_nodes.shape), cell_nodes, len(nodes))
    centres = members @ nodes / cell_nodes.shape[1]
    return np.asarray(0.9 * nodes + 0.1 * (members.T @ centres) / members.sum(axis=0)[:, None])


class Space(ABC):
    """Scalar functions with a value at each of `nodes`. Shapes and names refer to `mesh`."""

    engine: str
    mesh: Mesh
    element: str
    degree: int
    nodes: Floats
    size: int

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

    @property
    def simplex_cells(self) -> Ints:
        """For each simplex, what `quadrature.cells` calls the cell that it is in."""
        return np.arange(len(self.mesh.cells))

    def density(self, points: Floats) -> Floats:
        """The weight that all integrals have at these points."""
        return np.ones(len(points))

    @cached_property
    def mass(self) -> Sparse:
        return self.assemble("mass")

    @property
    @abstractmethod
    def drawn_cells(self) -> Ints:
        """Simplices between the nodes."""

    @property
    @abstractmethod
    def from_vertices(self) -> Sparse:
        """Embeds the continuous functions of degree 1, whose nodes are the first ones here."""

    @abstractmethod
    def nodes_on(self, facets: Ints) -> Ints: ...

    @abstractmethod
    def probe(self, points: Floats, reach: float | None = None) -> tuple[Sparse, Bools]:
        """The operator to values at points, with zero rows outside, and which are inside."""

    @abstractmethod
    def facet_quadrature(self, facets: Ints) -> Quadrature: ...

    @abstractmethod
    def part_quadrature(self, pieces: Pieces, contains: Callable[[Floats], Bools]) -> Quadrature:
        """Over a shape, which is given both as pieces of cells and as a test of points."""

    @abstractmethod
    def noise_factor(self, facets: Ints | None = None) -> Sparse:
        """A sparse S with S Sᵀ equal to the mass matrix of the mesh, or of these facets."""

    def assemble_by_quadrature(self, form: Form, coefficient: float | Floats, axis: int) -> Sparse:
        if form == "mass":
            return self.quadrature.mass(coefficient)
        weights = sparse.diags_array(self.quadrature.weights * coefficient)
        if form == "derivative":
            return (self.quadrature.values.T @ weights @ self.gradient(axis)).tocsr()
        gradients = map(self.gradient, range(self.mesh.coordinates))
        return sparse.csr_array(sum(gradient.T @ weights @ gradient for gradient in gradients))
