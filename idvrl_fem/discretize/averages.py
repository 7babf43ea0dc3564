"""Data, or formulas of x, y, z and t, as values at quadrature points that keep their integral.

They are means over a time step. Where a quadrature misses part of them, its values are corrected.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import numpy as np

from idvrl_fem.discretize.cubature import (
    Prisms,
    Samples,
    bounds_in,
    plain_samples,
    refined_samples,
    times_in,
)
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import combined, separated, substituted
from idvrl_fem.model.formula import parse
from idvrl_fem.model.integration import sampled_along
from idvrl_fem.model.values import (
    Coefficient,
    Value,
    has_jumps,
    sample,
    sample_by_region,
    variables_of,
)
from idvrl_fem.runtime.arrays import Bools, Floats, Ints
from idvrl_fem.spaces.space import Quadrature, Space, rows_at_nodes

DATA = frozenset([*AXES, "t"])
_ORDINARY_ERROR = 1e-3  # Of a quadrature, beside the whole integral. Less is left as it is.
_STEPS_AT_ONCE, _CACHED_VALUES = 256, 30_000_000
_MOST_PIECES, _MOST_PIECES_IN_A_STEP = 2000, 200


def step_means(value: Value, time_step: float) -> Callable[[int], float]:
    """Of a formula of t, by the step's number."""

    @cache
    def block(number: int) -> Floats:
        edges = time_step * (number * _STEPS_AT_ONCE + np.arange(_STEPS_AT_ONCE + 1))
        return sampled_along(parse(value), {"t": (edges[:-1], edges[1:])}).means

    if not isinstance(value, str):
        return lambda step: value
    return lambda step: float(block(step // _STEPS_AT_ONCE)[step % _STEPS_AT_ONCE])


class Averages:
    """At the points of the space's quadrature, or of the one on these `facets`."""

    def __init__(self, space: Space, time_step: float = 1.0, facets: Ints | None = None) -> None:
        self.quadrature = space.quadrature if facets is None else space.facet_quadrature(facets)
        self._space, self._facets, self._time_step = space, facets, time_step
        self._entries: dict[tuple[str, ...], Floats] = {}
        self._in_time = cache(self._make_in_time)
        self._steady = lru_cache(16)(lambda value: self._corrected(value, self._all))

    @cached_property
    def _all(self) -> Bools:
        return np.ones(len(self.quadrature.weights), dtype=bool)

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Ints, Ints]:
        """The simplices' corners and measures, and the cell of each simplex and of each point."""
        mesh = self._space.mesh
        corners = mesh.points[mesh.cells if self._facets is None else self._facets]
        firsts, of_points = np.unique(self.quadrature.cells, return_inverse=True)
        names = self._space.simplex_cells if self._facets is None else np.arange(len(corners))
        of_simplices = np.searchsorted(firsts, names)
        sizes = mesh.cell_measures if self._facets is None else simplices.measures(corners)
        return corners, sizes, of_simplices, of_points

    def steady(self, value: Coefficient) -> Floats:
        """It must be finite."""
        found = np.zeros(len(self._all))
        for entry, own in (
            self._by_region(value) if isinstance(value, dict) else [(value, self._all)]
        ):
            found[own] = (self._steady(entry) if own.all() else self._corrected(entry, own))[own]
            if not np.isfinite(found).all():
                sample(entry, self.quadrature.points[own])  # It names the place.
        return found

    def at(self, value: Coefficient, t: float) -> Floats:
        """For the step that begins at t. It has one entry if it is the same everywhere."""
        if isinstance(value, dict):
            each = self._by_region(value)
            return np.asarray(sum(np.where(own, self.at(it, t), 0.0) for it, own in each))
        step = max(0, round(t / self._time_step))
        return np.asarray(sum(part(step) for part in self._in_time(value)))

    def _by_region(self, table: dict[str, Value]) -> list[tuple[Value, Bools]]:
        if (names := tuple(table)) not in self._entries:
            rule = self.quadrature
            numbers: Coefficient = {it: float(k) for k, it in enumerate(names)}
            self._entries[names] = sample_by_region(
                numbers, self._space.mesh, rule.points, rule.cells
            )
        return [(it, self._entries[names] == k) for k, it in enumerate(table.values())]

    def in_series(self, conductivity: Coefficient) -> Floats:
        """The factors that take each cell's mean of it to the harmonic one.

        They are 1 unless it jumps, or has a layer that the quadrature misses.
        """
        rule, resistivity = self.quadrature, combined("1 / max(k, 1e-200)", k=conductivity)
        seen = sample_by_region(resistivity, self._space.mesh, rule.points, rule.cells)
        resistance = self._cell_means(self.steady(resistivity))
        factors = 1 / (resistance * self._cell_means(self.steady(conductivity))).clip(min=1)
        is_missed = np.abs(np.log(resistance / self._cell_means(seen))) > 0.5
        return np.where((factors < 0.95) & (is_missed | has_jumps(conductivity)), factors, 1.0)

    def _cell_means(self, values: Floats) -> Floats:
        cells, weights = self._cells[3], self.quadrature.weights
        return (np.bincount(cells, weights * values) / np.bincount(cells, weights))[cells]

    def _make_in_time(self, value: Value) -> list[Callable[[int], Floats]]:
        def part(of_time: Value, rest: Value) -> Callable[[int], Floats]:
            if "t" in variables_of(rest):
                whole = substituted("a * b", {"a": of_time, "b": rest})
                kept = lru_cache(max(1, _CACHED_VALUES // len(self._all)))
                return kept(lambda step: self._corrected(whole, self._all, step))
            mean = step_means(of_time, self._time_step)
            shape = self._steady(rest) if isinstance(rest, str) else np.array([rest])
            return lambda step: mean(step) * shape

        return [part(*it) for it in separated(value, frozenset("t"))]

    def _corrected(self, value: Value, counts: Bools, step: int = 0) -> Floats:
        """At the points that count."""
        quadrature, values = self.quadrature, np.zeros(len(counts))
        if not isinstance(value, str):
            return values + value
        formula, span = parse(value), self._time_step * np.array([[step, step + 1.0]])
        for t, share in times_in(span, formula):
            at = dict(zip(AXES, quadrature.points[counts].T, strict=False)) | {"t": t}
            values[counts] += share * formula(at)
        mesh = self._space.mesh
        whole = np.array([[mesh.lower, mesh.lower + mesh.extent]])
        if not bounds_in(formula, whole, span).rough.any():
            return values
        corners, sizes, of_simplices, of_points = self._cells
        amounts = np.bincount(
            of_points, quadrature.weights * np.nan_to_num(np.abs(values), posinf=0)
        )
        densities = np.bincount(of_points, quadrature.weights) / np.bincount(of_simplices, sizes)
        shares = (amounts / densities / np.bincount(of_simplices))[of_simplices]
        own = np.flatnonzero(np.bincount(of_points, counts)[of_simplices])
        prisms = Prisms(own, corners[own], span.repeat(len(own), axis=0), sizes[own])
        most = _MOST_PIECES_IN_A_STEP if "t" in formula.variables else _MOST_PIECES
        found = refined_samples(formula, prisms, lambda it: shares[own][it].sum(), most)
        if not found:
            return values
        # A cell of several simplices needs them all.
        done = np.unique(np.concatenate([it[0] for it in found]))
        rest = np.flatnonzero(np.isin(of_simplices, of_simplices[done]))
        rest = np.setdiff1d(rest, done)
        found += plain_samples(formula, Prisms(rest, corners[rest], span[0 * rest], sizes[rest]))
        owners, points, weights, fine = map(np.concatenate, zip(*found, strict=True))
        if not np.isfinite(fine).all():  # A pole, or a root of what is negative, between points.
            return values
        weights = weights * self._space.density(points)
        better = _with_moments(
            (of_simplices[owners], points, weights, fine), quadrature, of_points, values
        )
        missed = np.nansum(np.abs(np.bincount(of_points, quadrature.weights * (better - values))))
        return better if missed > _ORDINARY_ERROR * amounts.sum() else values


def _moments(samples: Samples, count: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Each cell's mean and first moment, its points' offsets from its centre, and their shares."""
    cells, points, weights, values = samples
    shares = weights / np.bincount(cells, weights)[cells]
    mean_of = rows_at_nodes(shares[:, None], cells[:, None], count).T
    offsets = points - (mean_of @ points)[cells]
    return mean_of @ values, mean_of @ (values[:, None] * offsets), offsets, mean_of


def _with_moments(fine: Samples, quadrature: Quadrature, of_points: Ints, given: Floats) -> Floats:
    """With the fine samples' mean in each cell, and their slope as far as their range allows."""
    numbers, cells = np.unique(fine[0], return_inverse=True)
    count, own = len(numbers), np.isin(of_points, numbers)
    means, slopes, *_ = _moments((cells, *fine[1:]), count)
    least, greatest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(least, cells, fine[3])
    np.maximum.at(greatest, cells, fine[3])

    cells, values = np.searchsorted(numbers, of_points[own]), given[own]
    coarse = cells, quadrature.points[own], quadrature.weights[own], values
    had, had_slopes, offsets, mean_of = _moments(coarse, count)
    is_near = np.abs(had - means) < 0.1 * np.abs(means)  # Otherwise the values tell nothing.
    spreads = mean_of @ (offsets[:, :, None] * offsets[:, None]).reshape(len(cells), -1)
    inverses = np.linalg.pinv(spreads.reshape(count, *2 * offsets.shape[1:]), rtol=1e-10)
    tilts = (inverses @ (slopes - is_near[:, None] * had_slopes)[..., None])[cells, :, 0]
    swings = is_near[cells] * (values - had[cells]) + (tilts * offsets).sum(axis=1)

    room = np.abs(np.where(swings > 0, greatest[cells], least[cells]) - means[cells])
    limits = np.ones(count)
    np.minimum.at(limits, cells, np.minimum(room / np.abs(swings).clip(min=room / 2 + 1e-300), 1))
    found = given.copy()
    found[own] = means[cells] + limits[cells] * swings
    return found
