"""Reference cells, as products of simplices, and polynomials on them."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre

from idvrl_fem.mesh.generate import box
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.spaces import reference

_PRODUCTS = {(1, 1): "quad", (2, 1): "wedge", (1, 1, 1): "hexahedron"}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


@dataclass(frozen=True)
class ReferenceCell:
    """A triangle has the `factors` (2,), a quadrilateral (1, 1), and a prism (2, 1)."""

    factors: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return sum(self.factors)

    @property
    def is_simplex(self) -> bool:
        return len(self.factors) == 1

    @property
    def kind(self) -> str:
        return _SIMPLICES[self.dimension] if self.is_simplex else _PRODUCTS[self.factors]

    def rule(self, exact_degree: int) -> tuple[Floats, Floats]:
        """Points, and weights that sum to the cell's measure."""
        points, weights = np.empty((1, 0)), np.ones(1)
        for factor in self.factors:
            more, shares = reference.gauss_rule(factor, exact_degree)
            points = np.hstack(
                [points.repeat(len(more), axis=0), np.tile(more[:, 1:], (len(points), 1))]
            )
            weights = np.outer(weights, shares / math.factorial(factor)).ravel()
        return points, weights

    def subdivided(self, parts: int) -> Floats:
        """The corners of `parts` ^ dimension cells of this kind that fill it, in a file's order."""
        if self.is_simplex:
            # Kuhn's simplices in the corner x ≥ y ≥ z of a cube, sheared onto this one.
            cube = box(size=[1.0] * self.dimension, points=parts + 1)
            corners = cube.points[cube.cells]
            corners = corners[(np.diff(corners.mean(axis=1), axis=1) < 0).all(axis=1)]
            return -np.diff(corners, axis=2, append=0)
        base = ReferenceCell(self.factors[:-1]).subdivided(parts)
        bottom, top = (
            np.pad(base, ((0, 0), (0, 0), (0, 1)), constant_values=it) for it in (0, 1 / parts)
        )
        layer = np.hstack([bottom, top[:, ::-1] if self.kind == "quad" else top])
        return np.vstack(
            [layer + np.eye(self.dimension)[-1] * level / parts for level in range(parts)]
        )


class Lagrange:
    """The basis of this degree that is 1 at one of `nodes`, and 0 at the others."""

    def __init__(self, cell: ReferenceCell, degree: int, nodes: Floats) -> None:
        self.cell, self.degree, self.nodes = cell, degree, nodes
        powers = np.array(list(itertools.product(range(degree + 1), repeat=cell.dimension)))
        by_factor = np.split(powers, np.cumsum(cell.factors)[:-1], axis=1)
        self._powers = powers[np.all([part.sum(axis=1) <= degree for part in by_factor], axis=0)]
        self._coefficients = np.linalg.inv(self._modes(nodes, None))

    def _modes(self, points: Floats, axis: int | None) -> Floats:
        modes = np.ones((len(points), len(self._powers)))
        for along, (places, powers) in enumerate(zip(points.T, self._powers.T, strict=True)):
            family = (
                Legendre.basis(k, [0, 1]).deriv(int(along == axis)) for k in range(self.degree + 1)
            )
            modes *= np.column_stack([member(places) for member in family])[:, powers]
        return modes

    def values(self, points: Floats, axis: int | None = None) -> Floats:
        """Shaped (points, nodes). With an `axis`, the derivatives along it."""
        values = self._modes(points, axis) @ self._coefficients
        return np.where(np.abs(values) < 1e-11, 0.0, values)

    def subcells(self) -> Ints:
        """Cells of the same kind between the nodes."""
        corners = self.cell.subdivided(self.degree)
        return np.square(corners[:, :, None] - self.nodes).sum(axis=3).argmin(axis=2)
