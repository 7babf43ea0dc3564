"""An order of elimination that keeps a factor small, and the size that it will have."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from idvrl_fem.compute.kernels import compiled
from idvrl_fem.runtime.arrays import Ints, Sparse

_LEAF = 64


@compiled
def _column_counts(starts: Any, indices: Any, counts: Any, most: float) -> None:
    """Row by row, up the elimination tree. It gives up once there are `most` entries."""
    parents, visited, total = np.full(len(counts), -1), np.full(len(counts), -1), 0
    for row in range(len(counts)):
        visited[row] = row
        for column in indices[starts[row] : starts[row + 1]]:
            while column < row and visited[column] != row:
                visited[column], total = row, total + 1
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
        if total > most:
            return


def _by_levels(graph: Sparse, nodes: Ints) -> list[Ints]:
    """George's dissection: the middle level of a search from a far node separates the rest."""
    if len(nodes) <= _LEAF:
        return [nodes]
    count, parts = csgraph.connected_components(graph)
    if count > 1:
        levels = np.where(parts < count // 2, -1, 1)
    else:
        far = csgraph.breadth_first_order(graph, 0, return_predecessors=False)[-1]
        levels = csgraph.shortest_path(graph, unweighted=True, indices=far)
        levels -= np.sort(levels)[len(nodes) // 2]
    sides = (np.flatnonzero(it) for it in (levels < 0, levels > 0))
    inner = [part for it in sides for part in _by_levels(graph[it][:, it], nodes[it])]
    return [*inner, nodes[levels == 0]]


class Dissection:
    """Nested dissection of a matrix's graph. METIS's is better, but has no wheel everywhere."""

    def __init__(self, matrix: Sparse) -> None:
        graph = sparse.csr_array(abs(matrix) + abs(matrix.T))
        graph = sparse.csr_array(graph - sparse.diags_array(graph.diagonal()))
        graph.eliminate_zeros()
        self._graph = graph

    @cached_property
    def order(self) -> Ints:
        try:
            import pymetis
        except ImportError:
            return np.concatenate(_by_levels(self._graph, np.arange(self._graph.shape[0])))
        adjacency = pymetis.CSRAdjacency(self._graph.indptr, self._graph.indices)
        return np.array(pymetis.nested_dissection(adjacency=adjacency)[0])

    def with_late(self, rows: Ints) -> Ints:
        """These have no pivot of their own, so each waits for a few of its neighbours."""
        places, graph = np.argsort(self.order).astype(float), self._graph
        for row in rows:
            if len(
                near := np.sort(places[graph.indices[graph.indptr[row] : graph.indptr[row + 1]]])
            ):
                places[row] = max(places[row], near[len(near) // 2] + 0.5)
        return np.argsort(places, kind="stable")

    def size(self, most: float) -> tuple[float, float]:
        """The entries of both triangles, and the multiplications that find them. Or else more."""
        graph, counts = self._graph[self.order][:, self.order], np.ones(len(self.order))
        _column_counts(
            graph.indptr.astype(np.int64), graph.indices.astype(np.int64), counts, most / 2
        )
        return 2 * float(counts.sum()), float(counts @ counts)
