"""A Lagrange space on a `Geometry`.

In a discontinuous one, the gradient includes the lifted jumps between cells, and diffusion gets a
penalty on them. That is the local discontinuous Galerkin method with central fluxes.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.spaces import reference
from idvrl_fem.spaces.native.geometry import Geometry
from idvrl_fem.spaces.space import Form, Quadrature, Space, rows_at_nodes


def _stretch(edges: Floats) -> Floats:
    """The measure of the box that the columns span."""
    return np.sqrt(np.linalg.det(edges.swapaxes(-1, -2) @ edges).clip(min=0))


class NativeSpace(Space):
    """`mesh` holds the geometry's simplices, with names."""

    def __init__(self, geometry: Geometry, mesh: Mesh, degree: int, continuous: bool) -> None:
        self.mesh, self.degree, self._geometry, self._continuous = (
            mesh,
            degree,
            geometry,
            continuous,
        )
        self.engine, self._nodes = geometry.engine, geometry.nodes(degree, continuous)
        self.nodes, self.size = self._nodes.points, len(self._nodes.points)
        family = "P" if geometry.cell.is_simplex else "Q"
        self.element = f"{family if continuous else 'DG'}{degree}"
        self._exact = 2 * degree + (0 if geometry.is_affine else 2)
        self._gradient = cache(self._make_gradient)

    def _rows(self, entries: Floats, cells: Ints) -> Sparse:
        return rows_at_nodes(entries, self._nodes.cells[cells], self.size)

    @cached_property
    def quadrature(self) -> Quadrature:
        geometry, (at, weights) = self._geometry, self._geometry.cell.rule(self._exact)
        points, jacobians = geometry.in_every_cell(at)
        cells = np.arange(geometry.count).repeat(len(at))
        return Quadrature(
            points.reshape(len(cells), -1),
            (weights * _stretch(jacobians)).ravel(),
            np.unique(geometry.simplices.parents, return_index=True)[1][cells],
            self._rows(np.tile(self._nodes.basis.values(at), (geometry.count, 1)), cells),
        )

    @property
    def simplex_cells(self) -> Ints:
        parents = self._geometry.simplices.parents
        return np.unique(parents, return_index=True)[1][parents]

    def gradient(self, axis: int) -> Sparse:
        return self._gradient(axis)

    def _make_gradient(self, axis: int) -> Sparse:
        geometry, basis = self._geometry, self._nodes.basis
        at = geometry.cell.rule(self._exact)[0]
        jacobians = geometry.in_every_cell(at)[1]
        inverses = np.linalg.solve(jacobians.swapaxes(2, 3) @ jacobians, jacobians.swapaxes(2, 3))
        slopes = np.stack([basis.values(at, k) for k in range(geometry.cell.dimension)], axis=1)
        entries = np.einsum("npd,pdk->npk", inverses[..., axis], slopes).reshape(
            -1, len(basis.nodes)
        )
        gradient = self._rows(entries, np.arange(geometry.count).repeat(len(at)))
        if self._continuous:
            return gradient
        jumps = geometry.lifted_jumps(self.degree, axis)
        inverse_mass = sparse.block_diag(np.linalg.inv(self._element_masses), format="csr")
        return sparse.csr_array(gradient + self.quadrature.values @ inverse_mass @ jumps)

    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        matrix = self.assemble_by_quadrature(form, coefficient, axis)
        if form != "stiffness" or self._continuous:
            return matrix
        weights, count = self.quadrature.weights, self._geometry.count
        volumes, totals = (
            it.reshape(count, -1).sum(axis=1) for it in (weights, weights * coefficient)
        )
        penalties = self.degree**2 * totals / volumes ** (1 + 1 / self.mesh.dimension)
        return matrix + self._geometry.penalty_on_jumps(self.degree, penalties)

    @cached_property
    def _element_masses(self) -> Floats:
        values = self._nodes.basis.values(self._geometry.cell.rule(self._exact)[0])
        weights = self.quadrature.weights.reshape(self._geometry.count, -1, 1)
        return np.asarray(values.T @ (weights * values))

    def noise_factor(self, facets: Ints | None = None) -> Sparse:
        if facets is not None:
            boundary = self.facet_quadrature(facets)
            return (boundary.values.T @ sparse.diags_array(np.sqrt(boundary.weights))).tocsr()
        roots = np.linalg.cholesky(self._element_masses).swapaxes(1, 2)
        return rows_at_nodes(roots, self._nodes.cells[:, None], self.size).T.tocsr()

    @cached_property
    def drawn_cells(self) -> Ints:
        return self._geometry.between(self._nodes).cells

    @cached_property
    def from_vertices(self) -> Sparse:
        linear = self._geometry.nodes(1, True)
        cells, places = divmod(
            np.unique(self._nodes.cells, return_index=True)[1], self._nodes.cells.shape[1]
        )
        entries = linear.basis.values(self._nodes.basis.nodes)[places]
        return rows_at_nodes(entries, linear.cells[cells], len(linear.points))

    def nodes_on(self, facets: Ints) -> Ints:
        return np.unique(self.facet_quadrature(facets).values.indices)

    def probe(self, points: Floats, reach: float | None = None) -> tuple[Sparse, Bools]:
        geometry = self._geometry
        size = float(np.median(self.mesh.cell_measures)) ** (1 / self.mesh.dimension)
        if (
            reach is None
            and not geometry.is_affine
            and self.mesh.dimension == self.mesh.coordinates
        ):
            reach = 0.1 * size  # Curved cells bulge past their simplices.
        found, barycentric = locate(self.mesh, points, reach)
        cells = geometry.simplices.parents[found]
        at = np.einsum("nk,nkd->nd", barycentric, geometry.simplices.corners[found])
        for _ in range(0 if geometry.is_affine else 3):
            gaps = points - geometry.place(cells, at)
            near = np.flatnonzero((found >= 0) & (np.linalg.norm(gaps, axis=1) < 0.3 * size))
            inverses = np.linalg.pinv(geometry.jacobians(cells[near], at[near]))
            at[near] += np.einsum("ndc,nc->nd", inverses, gaps[near])
        return self._rows(self._nodes.basis.values(at) * (found >= 0)[:, None], cells), found >= 0

    def facet_quadrature(self, facets: Ints) -> Quadrature:
        found, dimension = self._geometry.simplices, self.mesh.dimension
        every = simplices.facets_of(found.cells).reshape(-1, dimension)
        owners, opposite = divmod(simplices.find_rows(facets, every), dimension + 1)
        others = simplices.facets_of(np.arange(dimension + 1)[None])[0]
        return self._over(owners, found.corners[owners[:, None], others[opposite]])

    def part_quadrature(self, pieces: Pieces, contains: Callable[[Floats], Bools]) -> Quadrature:
        return self._over(
            pieces.cells, pieces.barycentric @ self._geometry.simplices.corners[pieces.cells]
        )

    def _over(self, owners: Ints, corners: Floats) -> Quadrature:
        """Over simplices whose `corners` are given in the reference cells of these simplices."""
        geometry, dimension = self._geometry, corners.shape[1] - 1
        exact = self._exact * min(len(geometry.cell.factors), max(dimension, 1))
        barycentric, weights = reference.gauss_rule(dimension, exact)
        at = (barycentric @ corners).reshape(-1, corners.shape[2])
        parts = np.arange(len(owners)).repeat(len(weights))
        cells = geometry.simplices.parents[owners[parts]]
        edges = (
            geometry.jacobians(cells, at) @ (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)[parts]
        )
        weights = np.tile(weights, len(owners)) * _stretch(edges) / math.factorial(dimension)
        return Quadrature(
            geometry.place(cells, at),
            weights,
            parts,
            self._rows(self._nodes.basis.values(at), cells),
        )
