"""Matrices as values on pairs of nodes, and the upwinding between those."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.discretize.matrices import exchange
from idvrl_fem.runtime.arrays import Batch, Floats, Ints, Sparse


class Pairs:
    """The nodes that the matrices couple. A matrix is a column with a row for each such pair."""

    def __init__(self, matrices: list[Sparse]) -> None:
        pattern = sparse.csr_array(sum(abs(it) + abs(it.T) for it in matrices))
        self.size, (self.rows, self.columns) = pattern.shape[0], pattern.sorted_indices().nonzero()
        self._keys = self.rows.astype(np.int64) * self.size + self.columns
        self.apart = np.flatnonzero(self.rows != self.columns)
        self._mirror = self._places(self.columns, self.rows)
        picks = sparse.eye_array(self.size, format="csr")
        self.first, self.second = picks[self.rows], picks[self.columns]

    def _places(self, rows: Ints, columns: Ints) -> Ints:
        keys = rows.astype(np.int64) * self.size + columns
        return np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)

    def column(self, matrix: Sparse) -> Floats:
        return np.asarray(sparse.csr_array(matrix)[self.rows, self.columns])

    def matrix(self, column: Floats) -> Sparse:
        return sparse.csr_array((column, (self.rows, self.columns)), (self.size, self.size))

    def assembly(self, tests: Sparse, trials: Sparse) -> Sparse:
        """From a coefficient c at points to the column of testsᵀ c trials."""
        tests, trials = sparse.coo_array(tests), sparse.csr_array(trials)
        each = sparse.coo_array(trials[tests.row])
        rows, entries = tests.col[each.row], tests.data[each.row] * each.data
        places = self._places(rows, each.col)
        entries *= (self.rows[places] == rows) & (self.columns[places] == each.col)
        shape = len(self.rows), tests.shape[0]
        return sparse.csr_array((entries, (places, tests.row[each.row])), shape)

    def upwinding(
        self, backend: Backend, fades: bool = True
    ) -> Callable[[Batch, Batch], tuple[Batch, Batch, Batch]]:
        """The least diffusion between neighbours that leaves no node pulled the wrong way.

        It fades in between mesh Péclet numbers of ½ and 1, so a mesh that resolves the flow keeps
        its order. From transport and diffusion, it gives the rates, their shares and those numbers.
        """
        library, is_own = backend.library, self.rows == self.columns
        apart, own = backend.constant(1.0 * ~is_own[:, None]), np.flatnonzero(is_own)
        add_up = backend.operator(self.first.T @ sparse.diags_array(1.0 * ~is_own))
        sums = cache(lambda width: backend.zeros(self.size, width))

        def found(flow: Batch, spread: Batch) -> tuple[Batch, Batch, Batch]:
            add_up(abs(flow), moved := sums(flow.shape[1]))
            peclet = moved / library.maximum(spread[own], 1e-9 * moved + 1e-30)
            fade = (2 * peclet - 1).clip(float(not fades), 1)
            shares, pulls = (
                apart * library.maximum(fade[self.rows], fade[self.columns]),
                flow + spread,
            )
            return shares * library.maximum(pulls, pulls[self._mirror]).clip(min=0), shares, peclet

        return found

    def at_most(self, flows: list[Sparse], spread: Sparse) -> tuple[Floats, Floats, float]:
        """The same, for the worst of these flows."""
        columns = np.column_stack([self.column(flows[k % len(flows)]) for k in range(LANES)])
        found = self.upwinding(Host(np.float64))(columns, self.column(spread)[:, None])
        return found[0].max(axis=1), found[1].max(axis=1), float(found[2].max())

    def diffusion(self, rates: Floats) -> Sparse:
        return exchange(self.matrix(rates))
