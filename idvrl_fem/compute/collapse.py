"""Remove vertices from a mesh of simplices, by moving each onto a neighbour.

Simplices are rows of vertices, and one that is gone has −1 first. `skin` holds the facets that must
keep their shape, each with a label: boundaries, and the faces between regions.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.kernels import compiled

_LEAST_COSINE = math.cos(math.radians(6))
_SHORT, _LONG, _SKIN_CHANGE = 0.75, 1.6, 0.02


@njit(inline="always")
def _distance(points: Any, first: int, second: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += (points[first, axis] - points[second, axis]) ** 2
    return math.sqrt(total)


@njit(inline="always")
def _edge(points: Any, start: int, end: int) -> tuple[float, float, float]:
    return (
        points[end, 0] - points[start, 0],
        points[end, 1] - points[start, 1],
        points[end, 2] - points[start, 2],
    )


@compiled
def _span(points: Any, rows: Any, row: int, old: int, new: int) -> tuple[float, float, float]:
    """A vector as long as the simplex's measure, but for a factor. It turns with the simplex."""
    count = rows.shape[1]
    first = new if rows[row, 0] == old else rows[row, 0]
    a = _edge(points, first, new if rows[row, 1] == old else rows[row, 1])
    if count == 2:
        return a
    b = _edge(points, first, new if rows[row, 2] == old else rows[row, 2])
    normal = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    if count == 3:
        return normal
    c = _edge(points, first, new if rows[row, 3] == old else rows[row, 3])
    return normal[0] * c[0] + normal[1] * c[1] + normal[2] * c[2], 0.0, 0.0


@compiled
def _after(points: Any, rows: Any, row: int, old: int, new: int) -> tuple[float, float, float]:
    """A simplex's measure and quality after the move, and the cosine of the angle that it turns."""
    was, now = _span(points, rows, row, old, old), _span(points, rows, row, old, new)
    before = math.sqrt(was[0] ** 2 + was[1] ** 2 + was[2] ** 2)
    size = math.sqrt(now[0] ** 2 + now[1] ** 2 + now[2] ** 2)
    cosine = (was[0] * now[0] + was[1] * now[1] + was[2] * now[2]) / (before * size + 1e-300)
    count, squares = rows.shape[1], 0.0
    for i in range(count):
        for j in range(i):
            first, second = rows[row, i], rows[row, j]
            squares += (
                _distance(points, new if first == old else first, new if second == old else second)
                ** 2
            )
    edge = math.sqrt(squares / (count * (count - 1) // 2))
    return size, size / (edge ** (count - 1) * math.sqrt(count / 2 ** (count - 1)) + 1e-300), cosine


@njit(inline="always")
def _has(rows: Any, row: int, vertex: int) -> bool:
    found = False
    for k in range(rows.shape[1]):
        found |= rows[row, k] == vertex
    return found


@compiled
def _keeps_skin(points: Any, skin: Any, labels: Any, near: Any, old: int, new: int) -> bool:
    for own in near:
        if skin[own, 0] < 0:
            continue
        if skin.shape[1] == 1:
            return False
        is_along, before, after = False, 0.0, 0.0
        for row in near:
            if skin[row, 0] >= 0 and labels[row] == labels[own]:
                before += _after(points, skin, row, old, old)[0]
                if _has(skin, row, new):
                    is_along = True
                    continue
                size, _, cosine = _after(points, skin, row, old, new)
                after += size
                if cosine < _LEAST_COSINE:
                    return False
        if not is_along or abs(after - before) > _SKIN_CHANGE * before:
            return False
    return True


@compiled
def _worst_quality(
    points: Any, cells: Any, near: Any, old: int, new: int, longest: float, floor: float
) -> float:
    """Of the cells that remain. 0 if one would fold, or be too long."""
    worst = 2.0
    for row in near:
        if cells[row, 0] >= 0 and (old == new or not _has(cells, row, new)):
            _, quality, cosine = _after(points, cells, row, old, new)
            if cosine < _LEAST_COSINE or quality <= floor:
                return 0.0
            for k in range(cells.shape[1]):
                if _distance(points, cells[row, k], new) > longest:
                    return 0.0
            worst = min(worst, quality)
    return worst * (worst < 2)


@njit(inline="always")
def _move(rows: Any, near: Any, old: int, new: int) -> None:
    for row in near:
        if rows[row, 0] >= 0 and _has(rows, row, new):
            rows[row, 0] = -1
        elif rows[row, 0] >= 0:
            for k in range(rows.shape[1]):
                if rows[row, k] == old:
                    rows[row, k] = new


@compiled
def collapse(
    points: Any,
    sizes: Any,
    floors: Any,
    locked: Any,
    order: Any,
    cells: Any,
    skin: Any,
    labels: Any,
    around: Any,
) -> None:
    """One pass. `points` has three coordinates, and `sizes` the wanted length of edges at each.

    A move may lower the quality of the cells at a vertex to its entry of `floors`.
    `around` lists the cells and then the facets at each vertex, as CSR. A vertex that gains some
    is `locked`, since those lists no longer hold for it.
    """
    cell_starts, cell_rows, skin_starts, skin_rows = around
    tried = np.full(len(points), -1)
    for old in order:
        if locked[old]:
            continue
        near = cell_rows[cell_starts[old] : cell_starts[old + 1]]
        facets = skin_rows[skin_starts[old] : skin_starts[old + 1]]
        best, chosen, tried[old] = -1.0, -1, old
        for row in near:
            for k in range(cells.shape[1] * (cells[row, 0] >= 0)):
                new = cells[row, k]
                if tried[new] == old or _distance(points, old, new) > _SHORT * sizes[old]:
                    continue
                tried[new] = old
                if best < 0:
                    now = _worst_quality(points, cells, near, old, old, np.inf, 0.0)
                    best = min(floors[old], 0.95 * now)
                quality = _worst_quality(points, cells, near, old, new, _LONG * sizes[old], best)
                if quality > best and _keeps_skin(points, skin, labels, facets, old, new):
                    best, chosen = quality, new
        if chosen >= 0:
            _move(cells, near, old, chosen)
            _move(skin, facets, old, chosen)
            locked[chosen] = True
