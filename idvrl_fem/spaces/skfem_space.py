"""P1 and P2 elements, assembled by scikit-fem."""

from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.log import muted
from idvrl_fem.spaces import reference
from idvrl_fem.spaces.simplex_space import SimplexSpace
from idvrl_fem.spaces.space import Form, Quadrature, rows_at_nodes

_FAMILIES = {
    1: (skfem.MeshLine, skfem.ElementLineP1, skfem.ElementLineP2),
    2: (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
}


class SkfemSpace(SimplexSpace):
    """scikit-fem has no surfaces or curves, so their cells are laid flat, and then glued back."""

    engine = "skfem"

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        super().__init__(mesh, degree)
        points, cells, vertices = mesh.points - mesh.lower, mesh.cells, np.arange(len(mesh.points))
        # Each cell's own axes in space, shaped (cells, coordinates, dimension), and its origin.
        self._frames, self._origins = np.eye(mesh.dimension)[None], mesh.lower[None]
        if mesh.dimension < mesh.coordinates:
            self._origins = mesh.points[cells[:, 0]]
            spokes = mesh.points[cells] - self._origins[:, None]
            self._frames = np.linalg.qr(spokes[:, 1:].transpose(0, 2, 1))[0]
            points = (spokes @ self._frames).reshape(-1, mesh.dimension)
            cells, vertices = np.arange(cells.size).reshape(cells.shape), cells.ravel()
        mesh_type, element = _FAMILIES[mesh.dimension][0], _FAMILIES[mesh.dimension][degree]
        with muted("skfem.mesh.mesh"):  # It warns whenever it copies an array.
            native = mesh_type(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
            self._basis = skfem.Basis(native, element(), intorder=2 * degree)

        places = element.doflocs
        barycentric = np.column_stack([1 - places.sum(axis=1), places])
        order = reference.basis(barycentric, degree).argmax(axis=1)
        self._element_nodes = self.nodes_of(vertices[native.t.T])[:, order]
        ours = np.empty(self._basis.N, dtype=int)
        ours[self._basis.element_dofs.T] = self._element_nodes
        self._glue = rows_at_nodes(np.ones((len(ours), 1)), ours[:, None], self.size)

    def _in_space(self, flat: Floats) -> Floats:
        lifted = flat.transpose(1, 2, 0) @ self._frames.transpose(0, 2, 1)
        return (self._origins[:, None] + lifted).reshape(-1, self.mesh.coordinates)

    def _along(self, axis: int, function: Any) -> Floats:
        return np.asarray((function.grad * self._frames[:, axis].T[:, :, None]).sum(axis=0))

    def _to_points(self, entries: list[Floats]) -> Sparse:
        return rows_at_nodes(np.stack(entries, axis=-1), self._element_nodes[:, None], self.size)

    @cached_property
    def quadrature(self) -> Quadrature:
        weights = self._basis.dx
        return Quadrature(
            self._in_space(np.asarray(self._basis.global_coordinates())),
            weights.ravel(),
            np.repeat(np.arange(len(weights)), weights.shape[1]),
            self._to_points([np.asarray(function) for (function,) in self._basis.basis]),
        )

    def gradient(self, axis: int) -> Sparse:
        return self._to_points([self._along(axis, function) for (function,) in self._basis.basis])

    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        c = np.reshape(coefficient, self._basis.dx.shape) if np.ndim(coefficient) else coefficient
        integrands = {
            "mass": lambda u, v, _: c * u * v,
            "stiffness": lambda u, v, _: c * dot(u.grad, v.grad),
            "derivative": lambda u, v, _: c * self._along(axis, u) * v,
        }
        matrix = sparse.csr_array(skfem.BilinearForm(integrands[form]).assemble(self._basis))
        return (self._glue.T @ matrix @ self._glue).tocsr()
