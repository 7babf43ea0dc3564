"""Sparse LU factors, in the form that the substitution kernels want."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idvrl_fem.compute.ordering import Dissection
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError

# Minimum degree orders a small matrix as well, unless a pivot such as a pressure's is `_WEAK`.
_SMALL, _LARGE, _WEAK = 2000, 8000, 1e-4
_HUGE = 20_000_000  # Entries.


class Factors:
    """The factors of a matrix, computed in double precision.

    With `lower` and `upper` strictly triangular, the solution x of `matrix @ x = b` follows from
    y = scales[0] b[orders[0]] + lower y, z = scales[1] y + upper z, and x[orders[1]] = z.
    """

    def __init__(self, matrix: Sparse, dissection: Dissection | None = None) -> None:
        # Fields differ in their units, and pivots are chosen by size: even the sizes out first.
        rows, columns = np.ones((2, matrix.shape[0]))
        for _ in range(6):
            scaled = abs(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
            rows /= np.sqrt(scaled.max(axis=1).toarray().ravel().clip(min=1e-300))
            columns /= np.sqrt(scaled.max(axis=0).toarray().ravel().clip(min=1e-300))
        self._rows, self._columns = rows, columns
        scaled = sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)
        weak = np.flatnonzero(np.abs(scaled.diagonal()) < _WEAK)
        self._order: Ints = np.arange(len(rows))
        if is_dissected := len(rows) > (_SMALL if len(weak) else _LARGE):
            self._order = (dissection or Dissection(matrix)).with_late(weak)
            scaled = sparse.csr_array(scaled)[self._order][:, self._order]
        self._factorize = partial(
            splu,
            scaled.tocsc(),
            permc_spec="NATURAL" if is_dissected else "MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-4,
            options={"SymmetricMode": True},
        )
        try:
            self._lu = self._factorize()
        except RuntimeError:
            raise InputError(
                "the implicit step is singular. Check the coefficients and boundary conditions"
            ) from None
        self.size, self.entries = int(matrix.shape[0]), int(self._lu.nnz)
        self.for_kernels: dict[Any, Any] = {}  # A backend's own arrays, which its solvers share.
        self._copies: tuple[Any, ...] = ()

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        """SciPy's solve, for set-up work. `right` has one column for each system."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        ordered, solution = (before[:, None] * right)[self._order], np.empty(right.shape)
        solution[self._order] = self._lu.solve(ordered, trans="T" if transposed else "N")
        return np.asarray(after[:, None] * solution)

    def _orders(self) -> Any:
        return self._order[np.argsort([self._lu.perm_r, self._lu.perm_c], axis=1)]

    def _lower_and_upper(self) -> tuple[Any, ...]:
        if any(it.nnz == 0 for it in self._copies):
            self._lu = self._factorize()
        self._copies = self._lu.L, self._lu.U
        return self._copies

    def spare_memory(self) -> None:
        """SciPy keeps its copies of the triangles for good. Huge ones are emptied, at the price
        of a new factoring if they are ever needed again."""
        for matrix in self._copies if self.entries > _HUGE else ():
            matrix.data, matrix.indices = matrix.data[:0].copy(), matrix.indices[:0].copy()
            matrix.indptr[:] = 0

    def structure(self) -> tuple[Sparse, Any]:
        """Where the two triangles have entries, and `orders`."""
        lower, upper = self._lower_and_upper()
        return sparse.csr_array(abs(lower) + abs(upper)), self._orders()

    def triangles(self) -> tuple[Sparse, Sparse, Floats, Any]:
        """`lower` by columns, `upper` by rows, `scales` and `orders`."""
        lower, upper = self._lower_and_upper()
        orders, upper = self._orders(), sparse.csr_array(upper)
        pivots, units = upper.diagonal(), self._columns[orders[1]]
        lower = _strict(sparse.csr_array(lower.T, copy=True), np.ones(self.size)).T
        upper = _strict(upper, pivots)
        upper.data *= np.repeat(units, np.diff(upper.indptr))
        upper.data /= units[upper.indices]
        return lower, upper, np.stack([self._rows[orders[0]], units / pivots]), orders


def _strict(matrix: Sparse, pivots: Floats) -> Sparse:
    """In place: over minus its pivots, and without them.

    Fill decays with distance. What is below round-off would only breed denormal numbers.
    """
    matrix.data /= np.repeat(-pivots, np.diff(matrix.indptr))
    matrix.setdiag(0)
    matrix.data[np.abs(matrix.data) < 1e-19] = 0
    matrix.eliminate_zeros()
    return matrix
