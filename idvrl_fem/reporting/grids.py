"""Fields and markers as VTK has them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from idvrl_fem.plant.display import Marker
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats, Ints

if TYPE_CHECKING:
    import pyvista

MARKER_KINDS = ("actuator", "sensor", "target")
_CELL_TYPES = {1: 3, 2: 5, 3: 10}  # VTK's line, triangle and tetrahedron.


class Markers(NamedTuple):
    """Of one kind. `numbers` tells for each point which of the `names` it belongs to."""

    points: Floats
    dots: Ints
    lines: Ints
    numbers: Ints
    names: list[str]


def in_space(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def markers_of(markers: list[Marker], kind: str) -> Markers:
    """Each is its outline, or a dot if it has none."""
    own = [it for it in markers if it.kind == kind]
    shapes = [it.outline if len(it.outline) else it.position for it in own]
    each = [in_space(it.reshape(-1, it.shape[-1])) for it in shapes]
    numbers = np.repeat(np.arange(len(own)), [len(it) for it in each])
    is_dot = np.array([not len(it.outline) for it in own], bool)[numbers]
    return Markers(
        np.concatenate([np.zeros((0, 3)), *each]),
        np.flatnonzero(is_dot)[:, None],
        np.flatnonzero(~is_dot).reshape(-1, 2),
        numbers,
        [it.name or f"{kind} {k}" for k, it in enumerate(own, start=1)],
    )


def marker_blocks(markers: list[Marker]) -> "pyvista.MultiBlock":
    import pyvista  # It is slow to import.

    blocks = pyvista.MultiBlock()
    for kind in MARKER_KINDS:
        found, block = markers_of(markers, kind), pyvista.PolyData()
        if found.names:
            block.points = found.points
            block.verts, block.lines = (
                np.insert(it, 0, it.shape[1], axis=1).ravel() for it in (found.dots, found.lines)
            )
            block.point_data.set_array(found.numbers, "number")
            block.field_data["names"] = [
                it.encode("ascii", "backslashreplace").decode() for it in found.names
            ]
        blocks.append(block, f"{kind}s")
    return blocks


def grid_of(scene: Scene, points: Floats | None = None) -> "pyvista.UnstructuredGrid":
    import pyvista

    places = in_space(scene.points if points is None else points)
    return pyvista.UnstructuredGrid({_CELL_TYPES[scene.dimension]: scene.cells.copy()}, places)
