"""The checked mesh that everything else works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError, unknown_name

AXES = "xyz"
WHOLE_BOUNDARY = "boundary"
Join = Literal["auto", "all", "none"]  # What becomes of several nodes at one place.


@dataclass(frozen=True, eq=False)
class OwnCells:
    """What splitting a file's cells into straight simplices loses.

    `corners` holds the cells if all are quadrilaterals, or all hexahedra. It has no rows if all
    are simplices, and no columns for any other mesh. The middle of each of `bent_edges` lies off
    the straight line by that row of `bends`.
    """

    corners: Ints
    bent_edges: Ints
    bends: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Intervals, triangles or tetrahedra. Make one with `read_mesh` or `box`.

    `boundaries` maps names to facets, as rows of vertices, and `regions` maps names to cell
    indices. `grid` holds the points along each axis if the vertices form a regular grid. A mesh
    that was rescaled for a built-in problem lay at `origin + unit * points` in its file.
    `aliases` maps other names of regions to theirs. A mesh that was thinned out has its `original`.
    """

    points: Floats
    cells: Ints
    boundaries: dict[str, Ints] = field(default_factory=dict)
    regions: dict[str, Ints] = field(default_factory=dict)
    repairs: tuple[str, ...] = ()
    grid: tuple[int, ...] | None = None
    origin: tuple[float, ...] = (0.0,)
    unit: float = 1.0
    aliases: dict[str, str] = field(default_factory=dict)
    own_cells: OwnCells | None = None
    original: "Mesh | None" = None

    def __repr__(self) -> str:
        return f"Mesh({self.dimension}D, {len(self.points)} vertices, {len(self.cells)} cells)"

    @property
    def dimension(self) -> int:
        """2 for a surface, although its points have three coordinates."""
        return int(self.cells.shape[1]) - 1

    @property
    def coordinates(self) -> int:
        return int(self.points.shape[1])

    @property
    def is_curve(self) -> bool:
        return self.dimension == 1 < self.coordinates

    @cached_property
    def lower(self) -> Floats:
        return self.points.min(axis=0)

    @cached_property
    def extent(self) -> Floats:
        return self.points.max(axis=0) - self.lower

    @cached_property
    def cell_measures(self) -> Floats:
        return simplices.measures(self.points[self.cells])

    @cached_property
    def outer_facets(self) -> Ints:
        return simplices.outer_facets(self.cells)[0]

    @cached_property
    def sides(self) -> dict[str, Ints]:
        """Names that need no group: `boundary`, and `xmin`, `xmax`, ... on the bounding box."""
        outer = self.outer_facets
        sides = {WHOLE_BOUNDARY: outer}
        fractions = (self.points[outer] - self.lower) / self.extent
        for axis in range(self.coordinates):
            for end, suffix in enumerate(("min", "max")):
                on_side = (np.abs(fractions[:, :, axis] - end) < 1e-7).all(axis=1)
                sides[AXES[axis] + suffix] = outer[on_side]
        return {name: facets for name, facets in sides.items() if len(facets)}

    def facets(self, *names: str) -> Ints:
        """The facets of the named boundaries, each once."""
        known = self.sides | self.boundaries
        for name in names:
            if name not in known:
                raise InputError(unknown_name("boundary", name, known))
        facets = np.concatenate([known[name] for name in names])
        return facets[simplices.label_rows(facets)[1]]

    def region(self, name: str) -> Ints:
        name = name if name in self.regions else self.aliases.get(name, name)
        if name not in self.regions:
            raise InputError(unknown_name("region", name, self.regions))
        return self.regions[name]

    def in_file_units(self, points: Floats | Sequence[float]) -> Floats:
        return np.asarray(self.origin) + self.unit * np.asarray(points)

    def describe(self) -> dict[str, Any]:
        """What `idvrl mesh --json` prints."""

        def measure(facets: Ints) -> float:
            return float(simplices.measures(self.points[facets]).sum())

        return {
            "dimension": self.dimension,
            "coordinates": self.coordinates,
            "vertices": len(self.points),
            "cells": len(self.cells),
            "lower": self.lower.tolist(),
            "upper": self.points.max(axis=0).tolist(),
            "measure": float(self.cell_measures.sum()),
            "boundary_measure": measure(self.outer_facets),
            "boundaries": {name: measure(facets) for name, facets in self.boundaries.items()},
            "regions": {
                name: float(self.cell_measures[cells].sum()) for name, cells in self.regions.items()
            },
            "repairs": list(self.repairs),
        }
