"""Quadrature over the shape of a target."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.pieces import Pieces
from idvrl_fem.model.parts import Target
from idvrl_fem.model.values import Value, sample
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.space import Quadrature, Space

_log = Log(__name__)
Level = Callable[[Floats], Floats]


def quadrature_of(
    label: str | None, target: Target, space: Space, periods: Sequence[float]
) -> Quadrature:
    """With a `label`, it warns of a shape that is too small. A ball wraps round periodic sides."""
    mesh = space.mesh
    if target.boundary:
        return space.facet_quadrature(mesh.facets(*target.boundary))
    if target.lower or target.center or target.where is not None:
        pieces, contains = _cut_out(target, mesh, np.array(periods))
        size = pieces.measures.sum()
        if size <= 1e-12 * mesh.cell_measures.min():
            raise InputError(f"{label or 'a sensor'} lies outside the mesh, or between its nodes")
        if label and size * space.degree**mesh.dimension < 0.5 * np.median(
            mesh.cell_measures[pieces.cells]
        ):
            _log.warning(
                "%s is too small for the mesh: it covers less than half a cell. "
                "Enlarge it, or refine the mesh",
                label,
            )
        return space.part_quadrature(pieces, contains)
    whole = space.quadrature
    return whole.where(np.isin(whole.cells, mesh.region(target.region))) if target.region else whole


def _cut_out(
    target: Target, mesh: Mesh, periods: Floats
) -> tuple[Pieces, Callable[[Floats], Bools]]:
    levels: list[Level]
    if target.lower and target.upper:
        pieces = _touching(mesh, np.array(target.lower), np.array(target.upper))
        levels = [
            partial(_beyond, axis=axis, bound=bound, sign=sign)
            for sign, corner in ((-1, target.lower), (1, target.upper))
            for axis, bound in enumerate(corner)
        ]
    elif target.center and target.radius:
        center, radius = np.array(target.center), target.radius
        reach = np.where(periods > 0, np.inf, radius)

        def outside(points: Floats) -> Floats:
            turns = np.round((points - center) / np.where(periods > 0, periods, np.inf))
            return np.asarray(np.linalg.norm(points - center - turns * periods, axis=-1) - radius)

        levels = [outside]

        def coarse_at_surface(corners: Floats) -> Bools:
            size = simplices.edge_lengths(corners).max(axis=1)
            return (np.abs(levels[0](corners)).min(axis=1) < size) & (size > radius / 8)

        pieces = _touching(mesh, center - reach, center + reach)
        pieces = pieces.refine(coarse_at_surface, rounds=60)
    else:
        return _where_true(target.where or 0.0, mesh)
    for level in levels:
        pieces = pieces.clip(level)
    return pieces, lambda points: np.all([level(points) <= 0 for level in levels], axis=0)


def _beyond(points: Floats, axis: int, bound: float, sign: int) -> Floats:
    return sign * (points[..., axis] - bound)


@lru_cache(1)
def _boxes(mesh: Mesh) -> tuple[Floats, Floats]:
    """Of the cells, with a row for each axis. There may be a thousand shapes to cut out."""
    corners = mesh.points.T[:, mesh.cells.T]
    return np.ascontiguousarray(corners.min(axis=1)), np.ascontiguousarray(corners.max(axis=1))


def _touching(mesh: Mesh, lower: Floats, upper: Floats) -> Pieces:
    least, greatest = _boxes(mesh)
    overlaps = (greatest >= lower[:, None]) & (least <= upper[:, None])
    return Pieces.whole(mesh, np.flatnonzero(overlaps.all(axis=0)))


def _where_true(condition: Value, mesh: Mesh) -> tuple[Pieces, Callable[[Floats], Bools]]:
    def contains(points: Floats) -> Bools:
        flat = points.reshape(-1, mesh.coordinates)
        return np.asarray(sample(condition, flat) != 0).reshape(points.shape[:-1])

    def is_cut(corners: Floats) -> Bools:
        return np.asarray(
            (contains(corners) != contains(corners.mean(axis=1))[:, None]).any(axis=1)
        )

    pieces = Pieces.whole(mesh, np.arange(len(mesh.cells))).refine(is_cut, rounds=10)
    return pieces.select(contains(pieces.corners.mean(axis=1))), contains
