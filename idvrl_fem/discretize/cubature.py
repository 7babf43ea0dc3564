"""Integrate a formula over simplices and a span of time, however narrow its features are.

Rough pieces are halved, which closes in on a spot. Along a thin layer there would be too many of
them, so what is left is integrated along lines that cross it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.formula import Formula
from idvrl_fem.model.integration import NODES, WEIGHTS, sampled_along
from idvrl_fem.model.intervals import Interval, bounds_of, inside
from idvrl_fem.runtime.arrays import Bools, Floats, Ints
from idvrl_fem.spaces.reference import gauss_rule

_TOLERANCE, _MOST_LEVELS, _DEGREE = 1e-5, 120, 5
# The numbers of the simplices, points in them, their weights, and the formula's values there.
Samples = tuple[Ints, Floats, Floats, Floats]


def bounds_in(formula: Formula, corners: Floats, spans: Floats) -> Interval:
    """In the boxes around these corners, during these times."""
    boxes = map(inside, corners.min(axis=1).T, corners.max(axis=1).T)
    found = bounds_of(formula, dict(zip(AXES, boxes, strict=False)) | {"t": inside(*spans.T)})
    return Interval(*(np.broadcast_to(it, len(corners)) for it in found))


@dataclass(frozen=True)
class Prisms:
    """Simplices within those numbered `owners`, times `spans` of time. `sizes` are measures."""

    owners: Ints
    corners: Floats
    spans: Floats
    sizes: Floats

    def only(self, kept: Bools) -> "Prisms":
        return Prisms(self.owners[kept], self.corners[kept], self.spans[kept], self.sizes[kept])

    def halved(self, formula: Formula) -> "Prisms":
        """In time or in space, if the formula is rough only there. Otherwise in both."""
        in_time = in_space = np.zeros(len(self.owners), dtype=bool)
        if "t" in formula.variables:
            centres, middles = self.corners.mean(axis=1), self.spans.mean(axis=1, keepdims=True)
            in_time = bounds_in(formula, centres[:, None], self.spans).rough > 0
            in_space = bounds_in(formula, self.corners, middles.repeat(2, axis=1)).rough > 0
        cuts_space = (in_space | ~in_time) & (self.corners.shape[1] > 1)
        cuts_time = (in_time | ~in_space) & ("t" in formula.variables)
        rows = np.append(np.arange(len(self.owners)), np.flatnonzero(cuts_space))
        corners = self.corners[rows]
        if cuts_space.any():
            longest = simplices.edge_lengths(self.corners[cuts_space]).argmax(axis=1)
            first, second = simplices.corner_pairs(corners.shape[1])[longest].T
            kept, added = np.flatnonzero(cuts_space), np.arange(len(self.owners), len(rows))
            middles = (corners[kept, first] + corners[kept, second]) / 2
            corners[kept, first] = corners[added, second] = middles
        spans, twice = self.spans[rows], np.flatnonzero(cuts_time[rows])
        later = spans[twice]
        spans[twice, 1] = later[:, 0] = later.mean(axis=1)
        rows = np.append(rows, rows[twice])
        sizes = (self.sizes / (1 + cuts_space) / (1 + cuts_time))[rows]
        corners, spans = np.vstack([corners, corners[twice]]), np.vstack([spans, later])
        return Prisms(self.owners[rows], corners, spans, sizes)


def times_in(spans: Floats, formula: Formula) -> Iterator[tuple[Floats, float]]:
    """Gauss's rule for each span, one node at a time."""
    shares, weights = gauss_rule(int("t" in formula.variables), _DEGREE)
    return zip(shares @ spans.T[: shares.shape[1]], weights, strict=True)


def plain_samples(formula: Formula, prisms: Prisms) -> Iterator[Samples]:
    shares, weights = gauss_rule(prisms.corners.shape[1] - 1, _DEGREE)
    points = (shares @ prisms.corners).reshape(-1, prisms.corners.shape[2])
    for t, share in times_in(prisms.spans, formula):
        at = dict(zip(AXES, points.T, strict=False)) | {"t": t.repeat(len(weights))}
        sizes = share * np.outer(prisms.sizes, weights).ravel()
        yield prisms.owners.repeat(len(weights)), points, sizes, formula(at) + 0 * sizes


def _by_lines(formula: Formula, prisms: Prisms) -> Iterator[Samples]:
    """They run parallel to the edge that crosses the roughest axis most squarely."""
    corners, count = prisms.corners, prisms.corners.shape[1]
    centres, pairs = corners.mean(axis=1, keepdims=True), simplices.corner_pairs(count)
    along = (np.where(it, corners, centres) for it in np.eye(corners.shape[2], dtype=bool))
    rough = np.column_stack([bounds_in(formula, it, prisms.spans).rough for it in along])
    edges = corners[:, pairs[:, 1]] - corners[:, pairs[:, 0]]
    crossing = np.abs(edges) @ np.nan_to_num(rough, posinf=1e150)[..., None]
    chosen = (crossing[..., 0] / np.linalg.norm(edges, axis=2)).argmax(axis=1)
    orders = np.array([[*pair, *np.setdiff1d(range(count), pair)] for pair in pairs])
    corners = np.take_along_axis(corners, orders[chosen][..., None], axis=1)
    shares, weights = gauss_rule(count - 2, _DEGREE)
    starts, ends = (
        (shares @ np.delete(corners, k, axis=1)).reshape(-1, corners.shape[2]) for k in (1, 0)
    )
    sizes = np.outer(prisms.sizes, (count - 1) * weights * shares[:, 0]).ravel()
    for t, share in times_in(prisms.spans, formula):
        lines = dict(zip(AXES, zip(starts.T, ends.T, strict=True), strict=False))
        found = sampled_along(
            formula, lines | {"t": (t.repeat(len(weights)),) * 2}, 10 * _TOLERANCE
        )
        own, lengths = found.owners.repeat(len(NODES)), found.last - found.first
        ways = (found.first[:, None] + lengths[:, None] * NODES).reshape(-1, 1)
        yield (
            prisms.owners[own // len(weights)],
            starts[own] + ways * (ends - starts)[own],
            share * sizes[own] * np.outer(lengths, WEIGHTS).ravel(),
            found.values.ravel(),
        )


def _total(samples: list[Samples]) -> float:
    return sum(float(np.nan_to_num(np.abs(it[3]), posinf=0) @ it[2]) for it in samples)


@np.errstate(all="ignore")
def refined_samples(
    formula: Formula,
    prisms: Prisms,
    elsewhere: Callable[[Bools], float],
    most: int,
) -> list[Samples]:
    """Of the simplices in which the formula varies much, if it is rough in any.

    `elsewhere` gives the integral of its size over those that are marked. Halving stops at about
    `most` pieces.
    """
    bounds = bounds_in(formula, prisms.corners, prisms.spans)
    known = elsewhere(bounds.rough == 0)
    if not (bounds.rough * prisms.sizes > _TOLERANCE * known).any():
        return []
    matters = bounds.width * prisms.sizes > _TOLERANCE * known
    done: list[Samples] = []
    prisms, rough, known = prisms.only(matters), bounds.rough[matters], elsewhere(~matters)
    for _ in range(_MOST_LEVELS):
        scale = known + _total(list(plain_samples(formula, prisms)))
        is_rough = rough * prisms.sizes > _TOLERANCE * scale
        done += (settled := list(plain_samples(formula, prisms.only(~is_rough))))
        prisms, known = prisms.only(is_rough), known + _total(settled)
        if not 0 < len(prisms.owners) <= most:
            break
        prisms = prisms.halved(formula)
        rough = bounds_in(formula, prisms.corners, prisms.spans).rough
    if len(prisms.owners):
        done += (_by_lines if prisms.corners.shape[1] > 1 else plain_samples)(formula, prisms)
    return done
