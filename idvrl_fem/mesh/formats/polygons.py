"""Faces with any number of corners."""

import numpy as np

from idvrl_fem.mesh.raw import SIDES, Block, rows_by_value
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_MAX_CORNERS = 1000


def polygon_blocks(
    points: Floats, nodes: Ints, starts: Ints, sizes: Ints
) -> list[tuple[Block, Ints]]:
    """Blocks, and for each of their rows its polygon. Polygon k begins at `nodes[starts[k]]`."""
    check_mesh_size(len(points), len(sizes))
    blocks = []
    for size, rows in rows_by_value(sizes).items():
        if not 1 <= size <= _MAX_CORNERS:
            raise InputError(f"a face has {size} corners, and the limit is {_MAX_CORNERS:,}")
        corners = nodes[starts[rows, None] + np.arange(size)]
        if corners.min() < 0 or corners.max() >= len(points):
            raise InputError("a face uses a vertex that the file does not hold")
        if size in SIDES:
            blocks.append((Block(SIDES[size], corners), rows))
        else:
            triangles = _clip_ears(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), corners)
            blocks.append((Block("triangle", triangles), np.tile(rows, size - 2)))
    return blocks


def _clip_ears(points: Floats, polygons: Ints) -> Ints:
    """Cut off, again and again, the best-shaped corner that holds no other corner."""
    spokes = points[polygons] - points[polygons[:, :1]]
    normals = np.cross(spokes, np.roll(spokes, -1, axis=1)).sum(axis=1, keepdims=True)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True).clip(min=1e-300)
    every, triangles = np.arange(len(polygons)), []
    while (size := polygons.shape[1]) > 3:
        corners = points[polygons]
        back, on = np.roll(corners, 1, axis=1) - corners, np.roll(corners, -1, axis=1) - corners
        areas = (np.cross(on, back) * normals).sum(axis=2)
        shapes = areas / (on**2 + back**2 + (on - back) ** 2).sum(axis=2)
        ears, undecided = np.zeros(len(polygons), dtype=int), every
        while len(undecided):
            ears[undecided] = shapes[undecided].argmax(axis=1)
            if not (shapes[undecided, ears[undecided]] > 1e-12).all():
                raise InputError("a face crosses itself or has no area. Triangulate the mesh")
            undecided = undecided[
                _holds_a_corner(corners[undecided], ears[undecided], normals[undecided])
            ]
            shapes[undecided, ears[undecided]] = -1
        triangles.append(polygons[every[:, None], (ears[:, None] + [-1, 0, 1]) % size])
        polygons = polygons[np.arange(size) != ears[:, None]].reshape(-1, size - 1)
    return np.concatenate([*triangles, polygons])


def _holds_a_corner(corners: Floats, ears: Ints, normals: Floats) -> Ints:
    rows, size = np.arange(len(ears)), corners.shape[1]
    ear = [corners[rows, (ears + shift) % size][:, None] for shift in (-1, 0, 1)]
    inside = np.ones(corners.shape[:2], dtype=bool)
    for start, end in zip(ear, ear[1:] + ear[:1], strict=True):
        heights = (np.cross(end - start, corners - start) * normals).sum(axis=2)
        inside &= (heights >= -1e-6 * ((end - start) ** 2).sum(axis=2)) & (corners != start).any(
            axis=2
        )
    return np.flatnonzero(inside.any(axis=1))
