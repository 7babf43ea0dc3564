"""P1 and P2 elements whose matrices a library assembles from UFL forms."""

from abc import abstractmethod
from typing import Any

import numpy as np
import ufl

from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces.simplex_space import SimplexSpace
from idvrl_fem.spaces.space import Form, matching_nodes


class UflSpace(SimplexSpace):
    """A library renumbers the nodes: `ours[k]` is our number of its node k."""

    _arguments: tuple[Any, Any]
    _dx: Any

    @abstractmethod
    def _matrix(self, form: Any) -> Sparse:
        """In the library's numbers."""

    @abstractmethod
    def _at_points(self, values: Floats) -> Any:
        """The function with these values at the quadrature points."""

    @abstractmethod
    def _to_points(self, expression: Any) -> Sparse:
        """From our coefficients to an expression of the trial function at those points."""

    def _match(self, places: Floats, cell_nodes: Ints) -> None:
        self.ours = matching_nodes(self.nodes, self.cell_nodes, places, cell_nodes)
        self._theirs = np.argsort(self.ours)

    def matrix(self, form: Any) -> Sparse:
        return self._matrix(form)[self._theirs][:, self._theirs]

    def assemble(self, form: Form, coefficient: float | Floats = 1.0, axis: int = 0) -> Sparse:
        u, v = self._arguments
        integrand = {
            "mass": u * v,
            "stiffness": ufl.inner(ufl.grad(u), ufl.grad(v)),
            "derivative": u.dx(axis) * v,
        }[form]
        if np.ndim(coefficient) == 0:
            return coefficient * self.matrix(integrand * self._dx)
        varying = self._at_points(np.array(coefficient, dtype=float))
        return self.matrix(varying * integrand * self._dx)

    def gradient(self, axis: int) -> Sparse:
        return self._to_points(self._arguments[0].dx(axis))
