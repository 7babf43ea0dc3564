"""What UFL says alike in every library: integrals over the facets between cells."""

from abc import abstractmethod
from typing import Any

import ufl

from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.spaces.native.geometry import Geometry


class UflGeometry(Geometry):
    @abstractmethod
    def _across_facets(self, degree: int) -> tuple[Any, Any, Any]:
        """A trial and a test function of the discontinuous space, and the inner facets' measure."""

    @abstractmethod
    def _by_cell(self, values: Floats) -> Any: ...

    @abstractmethod
    def _matrix(self, form: Any) -> Sparse: ...

    def lifted_jumps(self, degree: int, axis: int) -> Sparse:
        (u, v, measure), normal = self._across_facets(degree), ufl.FacetNormal(self.native)
        jumps = sum((ufl.avg(u) - u(side)) * normal(side)[axis] * v(side) for side in "+-")
        return self._matrix(jumps * measure)

    def penalty_on_jumps(self, degree: int, by_cell: Floats) -> Sparse:
        u, v, measure = self._across_facets(degree)
        return self._matrix(ufl.avg(self._by_cell(by_cell)) * ufl.jump(u) * ufl.jump(v) * measure)
