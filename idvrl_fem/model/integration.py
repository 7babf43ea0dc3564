"""Integrate a formula along segments, with Gauss's rule on pieces that hide nothing from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from idvrl_fem.model.formula import Formula
from idvrl_fem.model.intervals import bounds_of, inside
from idvrl_fem.runtime.arrays import Floats, Ints

_ROOTS, _FACTORS = legendre.leggauss(6)
NODES, WEIGHTS = (1 + _ROOTS) / 2, _FACTORS / 2
_PARTS, _MOST_LEVELS, _MOST_PIECES = 4, 22, 256  # The last is for one segment and level.
_MOST_CORNERS = 2_000_000
_POWERS = np.arange(-20, 50)  # Of two: between these and zero, an antiderivative is known.


@dataclass(frozen=True)
class Sampled:
    """Pieces of the segments `owners`, from `first` to `last`, with `values` at `NODES`."""

    owners: Ints
    first: Floats
    last: Floats
    values: Floats

    @property
    def means(self) -> Floats:
        """Over each segment."""
        shares = (self.last - self.first) * (self.values @ WEIGHTS)
        return np.bincount(self.owners, shares).astype(float)


def _between_corners(
    formula: Formula, ends: Mapping[str, tuple[Any, Any]], count: int
) -> tuple[Ints, Floats, Floats]:
    """The first cuts. They are exact where a corner depends linearly on the variables."""
    owners, cuts = [np.arange(count)], [np.zeros(count)]
    for part, places in formula.corners:
        start, end = (
            np.broadcast_to(part({name: it[k] for name, it in ends.items()}), count) for k in (0, 1)
        )
        first = np.searchsorted(places, np.minimum(start, end), "right")
        counts = (np.searchsorted(places, np.maximum(start, end)) - first).clip(min=0)
        counts *= np.isfinite(end - start) & (counts.sum() <= _MOST_CORNERS)
        owners.append(own := np.repeat(owners[0], counts))
        corners = places[first[own] + np.arange(len(own)) - (counts.cumsum() - counts)[own]]
        cuts.append((corners - start[own]) / (end - start)[own])
    every, first = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((first, every))
    every, first = every[order], first[order]
    last = np.where(every == np.append(every[1:], -1), np.roll(first, -1), 1.0)
    return every[last > first], first[last > first], last[last > first]


@np.errstate(all="ignore")
def sampled_along(
    formula: Formula, ends: Mapping[str, tuple[Any, Any]], tolerance: float = 1e-11
) -> Sampled:
    """Each variable goes from its first array to its second. Errors are relative to the mean."""
    shape = np.broadcast_shapes((1,), *(np.shape(it) for pair in ends.values() for it in pair))
    ends = {
        name: (np.broadcast_to(start, shape).ravel(), np.broadcast_to(end, shape).ravel())
        for name, (start, end) in ends.items()
        if name in formula.variables
    }
    count, done = int(np.prod(shape)), []
    (owners, first, last), settled = _between_corners(formula, ends, count), np.zeros(count)
    for level in range(_MOST_LEVELS + 1):
        spans = {
            name: [start[owners] + (end - start)[owners] * it for it in (first, last)]
            for name, (start, end) in ends.items()
        }
        at = {name: a[:, None] + (b - a)[:, None] * NODES for name, (a, b) in spans.items()}
        values = np.broadcast_to(formula(at), (len(owners), len(NODES)))
        sizes = np.nan_to_num((last - first) * (np.abs(values) @ WEIGHTS), posinf=0)
        rough = bounds_of(formula, {name: inside(*it) for name, it in spans.items()}).rough
        scale = settled + np.bincount(owners, sizes, count)
        is_cut = rough * (last - first) > tolerance * scale[owners]
        is_cut &= np.bincount(owners, is_cut, count)[owners] <= _MOST_PIECES * (
            level < _MOST_LEVELS
        )
        done.append([it[~is_cut] for it in (owners, first, last, values)])
        if not is_cut.any():
            break
        settled += np.bincount(owners, sizes * ~is_cut, count)
        cuts = np.linspace(first[is_cut], last[is_cut], _PARTS + 1, axis=1)
        owners, first, last = (
            owners[is_cut].repeat(_PARTS),
            cuts[:, :-1].ravel(),
            cuts[:, 1:].ravel(),
        )
    return Sampled(*map(np.concatenate, zip(*done, strict=True)))


@np.errstate(all="ignore")
def antiderivative(formula: Formula, name: str, zero_at: float) -> Any:
    """Of a formula in one variable, as a piecewise polynomial. It is NaN where the formula is."""
    from scipy.interpolate import PPoly  # It is slow to import.

    marks = np.unique([0.0, zero_at, *2.0**_POWERS, *-(2.0**_POWERS)])
    found = sampled_along(formula, {name: (marks[:-1], marks[1:])}, 1e-13)
    order = np.lexsort((found.first, found.owners))
    starts = (marks[found.owners] + np.diff(marks)[found.owners] * found.first)[order]
    lengths = np.diff(starts, append=marks[-1])
    starts, lengths, values = (it[lengths > 0] for it in (starts, lengths, found.values[order]))
    # Sums run outward, so that the large values far away cost no digits here.
    areas = np.nan_to_num(lengths * (values @ WEIGHTS), posinf=0, neginf=0)
    below, above = np.split(areas, [np.searchsorted(starts, zero_at)])
    levels = np.concatenate([-below[::-1].cumsum()[::-1], [0.0], above[:-1].cumsum()])
    powers = np.arange(len(NODES))[:, None]
    fitted = np.linalg.inv(polynomial.polyvander(NODES, len(NODES) - 1)) @ values.T
    coefficients = np.vstack([levels, fitted / lengths**powers / (powers + 1)])
    return PPoly(coefficients[::-1], np.append(starts, marks[-1]))
