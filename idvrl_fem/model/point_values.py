"""A start or a wanted field that is given as a number for each of the mesh's points."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class AtPoints:
    """They are linear in between. `mesh` is None until they are part of a problem."""

    values: Floats
    mesh: Mesh | None = None
    _last: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AtPoints) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.tobytes())

    def on(self, mesh: Mesh) -> "AtPoints":
        if self.mesh is None and len(self.values) != len(mesh.points):
            raise ValueError(
                f"the array has {len(self.values):,} numbers, and the mesh {len(mesh.points):,} "
                "points. A field of degree 2 has those first. A table is a list of pairs"
            )
        if self.mesh is not None and self.mesh.coordinates != mesh.coordinates:
            raise ValueError("the array belongs to a mesh with another number of coordinates")
        return AtPoints(self.values if self.mesh is None else self.at(mesh.points), mesh)

    def at(self, points: Floats) -> Floats:
        """Outside the mesh, the value of its nearest point."""
        from idvrl_fem.mesh.locate import locate  # SciPy would slow `--help`.
        from idvrl_fem.mesh.neighbours import Neighbours

        assert self.mesh is not None
        if np.array_equal(points, self.mesh.points):  # Two sides of a slit keep their own.
            return self.values
        if (key := hashlib.sha256(points.tobytes()).digest()) not in self._last:
            gaps, nearest = Neighbours(self.mesh.points).nearest(points)
            found, between = self.values[nearest], np.flatnonzero(gaps > 0)
            if len(between):
                cells, weights = locate(self.mesh, points[between])
                values = (self.values[self.mesh.cells[cells]] * weights).sum(axis=1)
                found[between] = np.where(cells < 0, found[between], values)
            self._last.clear()
            self._last[key] = found
        return self._last[key]


def at_points(value: Any) -> AtPoints | None:
    """If it is a flat array. A table has two columns."""
    if isinstance(value, AtPoints):
        return value
    is_listed = isinstance(value, list | tuple) and all(np.isscalar(it) for it in value)
    if not (is_listed or getattr(value, "ndim", None) == 1) or not len(value):
        return None
    try:
        values = np.array(np.asarray(value), dtype=float)
    except (TypeError, ValueError):
        return None
    if not np.isfinite(values).all():
        raise InputError(f"the array is not finite at its index {np.isfinite(values).argmin()}")
    return AtPoints(values)


def placed_on(value: Any, mesh: Mesh) -> Any:
    if isinstance(value, dict):
        return {key: placed_on(it, mesh) for key, it in value.items()}
    return value.on(mesh) if isinstance(value, AtPoints) else value


def as_data(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: as_data(it) for key, it in value.items()}
    return value.values.tolist() if isinstance(value, AtPoints) else value
