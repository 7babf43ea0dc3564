"""Geometry and topology of arrays of simplices, in any dimension."""

import itertools
import math

import numpy as np

from idvrl_fem.runtime.arrays import Floats, Ints

# By dimension: the parts of a simplex, between its corners and then the middles of its edges.
SUBCELLS = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [
        *([0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]),
        *([4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]),
    ],
}


def measures(corners: Floats) -> Floats:
    """Length, area or volume of simplices shaped (count, corners, coordinates)."""
    edges = corners[:, 1:] - corners[:, :1]
    dimension, coordinates = edges.shape[1:]
    if dimension == 0:
        return np.ones(len(corners))
    if dimension == coordinates:
        return np.abs(np.linalg.det(edges)) / math.factorial(dimension)
    if dimension == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def corner_pairs(corners: int) -> Ints:
    """The edges of a simplex with so many corners, as pairs of local indices."""
    return np.array(list(itertools.combinations(range(corners), 2)), dtype=int).reshape(-1, 2)


def edge_lengths(corners: Floats) -> Floats:
    first, second = corner_pairs(corners.shape[1]).T
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2)


def facets_of(cells: Ints) -> Ints:
    """All facets, shaped (cells, corners, corners - 1). Facet k lies opposite corner k."""
    corners = range(cells.shape[1])
    return cells[:, [[other for other in corners if other != k] for k in corners]]


def label_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Number the distinct vertex sets. Returns each row's number, and each number's first row."""
    ordered = np.sort(rows, axis=1)
    order = np.lexsort(ordered.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[order[1:]] != ordered[order[:-1]]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(is_new) - 1
    return labels, order[is_new]


def find_rows(rows: Ints, table: Ints) -> Ints:
    """The place in `table` of each row's vertex set, or -1."""
    labels, first = label_rows(np.concatenate([table, rows]))
    found = first[labels[len(table) :]]
    return np.where(found < len(table), found, -1)


def outer_facets(cells: Ints) -> tuple[Ints, Ints]:
    """The facets that belong to one cell only, and the vertex opposite each."""
    facets = facets_of(cells).reshape(cells.size, -1)
    labels, _ = label_rows(facets)
    alone = np.bincount(labels)[labels] == 1
    return facets[alone], cells.ravel()[alone]
