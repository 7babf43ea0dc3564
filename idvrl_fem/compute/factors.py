"""Sparse LU factors, in the form that the substitution kernels want."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idvrl_fem.arrays import Floats, Sparse
from idvrl_fem.errors import InputError


class Factors:
    """The factors of a matrix, computed in double precision.

    With `lower` and `upper` strictly triangular, the solution x of `matrix @ x = b` follows from
    y = scales[0] b[orders[0]] + lower y, z = scales[1] y + upper z, and x[orders[1]] = z.
    """

    def __init__(self, matrix: Sparse) -> None:
        # Fields differ in their units, and pivots are chosen by size: even the sizes out first.
        rows, columns = np.ones((2, matrix.shape[0]))
        for _ in range(6):
            scaled = abs(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
            rows /= np.sqrt(scaled.max(axis=1).toarray().ravel().clip(min=1e-300))
            columns /= np.sqrt(scaled.max(axis=0).toarray().ravel().clip(min=1e-300))
        self._rows, self._columns = rows, columns
        scaled = sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)
        try:
            self._lu = splu(
                scaled.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=1e-4,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise InputError(
                "the implicit step is singular. Check the coefficients and boundary conditions"
            ) from None
        self.size, self.entries = int(matrix.shape[0]), int(self._lu.nnz)

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        """SciPy's solve, for set-up work. `right` has one column for each system."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        solution = self._lu.solve(before[:, None] * right, trans="T" if transposed else "N")
        return np.asarray(after[:, None] * solution)

    def structure(self) -> tuple[Sparse, Any]:
        """Where the two triangles have entries, and `orders`."""
        orders = np.argsort([self._lu.perm_r, self._lu.perm_c], axis=1)
        return sparse.csr_array(abs(self._lu.L) + abs(self._lu.U)), orders

    def triangles(self) -> tuple[Sparse, Sparse, Floats, Any]:
        """`lower`, `upper`, `scales` and `orders`."""
        orders = np.argsort([self._lu.perm_r, self._lu.perm_c], axis=1)
        upper = self._lu.U
        pivots, units = upper.diagonal(), self._columns[orders[1]]
        lower = _significant(-sparse.tril(self._lu.L, -1, format="csr"))
        upper = _significant(sparse.diags_array(-1 / pivots) @ sparse.triu(upper, 1, format="csr"))
        upper = sparse.diags_array(units) @ upper @ sparse.diags_array(1 / units)
        return lower, upper.tocsr(), np.stack([self._rows[orders[0]], units / pivots]), orders


def _significant(matrix: Sparse) -> Sparse:
    """Fill decays with distance. What is below round-off would only breed denormal numbers."""
    matrix.data[np.abs(matrix.data) < 1e-19] = 0
    matrix.eliminate_zeros()
    return matrix
