"""Centred finite differences on a regular grid.

They are multilinear elements under the trapezoid rule. That gives the diagonal mass matrix, the
3-, 5- or 7-point Laplacian and centred first derivatives, with any boundary condition.
"""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.simplex_space import SimplexSpace
from idvrl_fem.spaces.space import Form, Quadrature, rows_at_nodes


class FiniteDifferenceSpace(SimplexSpace):
    engine = "fd"

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        if mesh.grid is None:
            raise InputError("finite differences need a regular grid. For a mesh use --backend=fem")
        if degree != 1:
            raise InputError("finite differences have degree 1 only. Use --backend=fem")
        super().__init__(mesh, degree)
        self._spacing = mesh.extent / (np.array(mesh.grid) - 1)
        index = np.arange(self.size).reshape(mesh.grid)
        self._strides = np.array(index.strides) // index.itemsize
        self._first_corners = index[(slice(-1),) * mesh.dimension].ravel()
        self._offsets = np.array(list(itertools.product((0, 1), repeat=mesh.dimension)))

    def _corners(self, offsets: Ints) -> Ints:
        return (self._first_corners[:, None] + offsets @ self._strides).ravel()

    @cached_property
    def quadrature(self) -> Quadrature:
        nodes = self._corners(self._offsets)
        boxes = np.repeat(np.arange(len(self._first_corners)), len(self._offsets))
        # Moved into their cell, so that a jump on a grid line counts half on each side.
        inward = np.tile(1e-9 * self._spacing * (1 - 2 * self._offsets), (boxes[-1] + 1, 1))
        return Quadrature(
            self.nodes[nodes] + inward,
            np.full(len(nodes), self._spacing.prod() / len(self._offsets)),
            boxes * (len(self.mesh.cells) // len(self._first_corners)),
            rows_at_nodes(np.ones((len(nodes), 1)), nodes[:, None], self.size),
        )

    @property
    def simplex_cells(self) -> Ints:
        each = len(self.mesh.cells) // len(self._first_corners)
        return np.arange(len(self.mesh.cells)) // each * each

    def gradient(self, axis: int) -> Sparse:
        behind = self._corners(self._offsets * (np.arange(self.mesh.dimension) != axis))
        ends = np.column_stack([behind, behind + self._strides[axis]])
        return rows_at_nodes(
            np.tile([-1, 1] / self._spacing[axis], (len(ends), 1)), ends, self.size
        )

    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        return self.assemble_by_quadrature(form, coefficient, axis)

    def rule(self, dimension: int) -> tuple[Floats, Floats]:
        return np.eye(dimension + 1), np.full(dimension + 1, 1 / (dimension + 1))

    def part_quadrature(self, pieces: Pieces, contains: Callable[[Floats], Bools]) -> Quadrature:
        """The paper's sum over the grid points inside. With none inside, interpolate."""
        inside = contains(self.quadrature.points)
        if not inside.any():
            return super().part_quadrature(pieces, contains)
        return self.quadrature.where(inside)

    def noise_factor(self, facets: Ints | None = None) -> Sparse:
        return self.mass.sqrt() if facets is None else super().noise_factor(facets)
