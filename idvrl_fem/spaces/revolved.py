"""A space on the cross-section of a body of revolution, or along the radius of a ball.

Every integral gets the weight 2πr, or 4πr².
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.spaces.space import Form, Quadrature, Space


class Revolved(Space):
    def __init__(self, plane: Space, radial_axis: int, is_spherical: bool = False) -> None:
        self._plane, self._axis, self.engine = plane, radial_axis, plane.engine
        self.mesh, self.element, self.degree = plane.mesh, plane.element, plane.degree
        self.nodes, self.size, self._is_spherical = plane.nodes, plane.size, is_spherical

    def density(self, points: Floats) -> Floats:
        """On the axis too, something must be left, or a node there would have no mass at all."""
        radii = np.maximum(points[:, self._axis], 1e-9 * self.mesh.extent[self._axis])
        return np.asarray(4 * np.pi * radii**2 if self._is_spherical else 2 * np.pi * radii)

    def _weighted(self, quadrature: Quadrature) -> Quadrature:
        return replace(quadrature, weights=quadrature.weights * self.density(quadrature.points))

    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        weighted = coefficient * self.density(self._plane.quadrature.points)
        return self._plane.assemble(form, weighted, axis)

    @cached_property
    def quadrature(self) -> Quadrature:
        return self._weighted(self._plane.quadrature)

    def facet_quadrature(self, facets: Ints) -> Quadrature:
        return self._weighted(self._plane.facet_quadrature(facets))

    def part_quadrature(self, pieces: Pieces, contains: Callable[[Floats], Bools]) -> Quadrature:
        return self._weighted(self._plane.part_quadrature(pieces, contains))

    def noise_factor(self, facets: Ints | None = None) -> Sparse:
        rule = self.quadrature if facets is None else self.facet_quadrature(facets)
        return sparse.csr_array(rule.values.T @ sparse.diags_array(np.sqrt(rule.weights)))

    def gradient(self, axis: int) -> Sparse:
        return self._plane.gradient(axis)

    @property
    def simplex_cells(self) -> Ints:
        return self._plane.simplex_cells

    @property
    def drawn_cells(self) -> Ints:
        return self._plane.drawn_cells

    @property
    def from_vertices(self) -> Sparse:
        return self._plane.from_vertices

    def nodes_on(self, facets: Ints) -> Ints:
        return self._plane.nodes_on(facets)

    def probe(self, points: Floats, reach: float | None = None) -> tuple[Sparse, Bools]:
        return self._plane.probe(points, reach)
