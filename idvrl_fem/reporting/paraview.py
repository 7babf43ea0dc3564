"""A time series for ParaView, and its markers."""

from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import meshio

from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.grids import MARKER_KINDS, in_space, markers_of
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import write_atomically
from idvrl_fem.runtime.arrays import Arrays, evenly_spaced
from idvrl_fem.runtime.text import printable

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
_MOST_INTERVALS = 100


def _as_xml(data: Arrays) -> Arrays:
    """meshio writes names as they are."""
    escaped = (escape(printable(name), {'"': "&quot;"}) for name in data)
    names = (it.encode("ascii", "xmlcharrefreplace").decode() for it in escaped)
    return dict(zip(names, data.values(), strict=True))


def write_series(out: Path, dataset: Dataset) -> None:
    (out / folder.SERIES_FRAMES).mkdir(exist_ok=True)
    scene, regions = dataset.scene, _as_xml(dataset.cell_data())
    points, cells = in_space(scene.points), [(_CELL_TYPES[scene.dimension], scene.cells)]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for frame in evenly_spaced(len(scene.times) - 1, _MOST_INTERVALS, 2 * _MOST_INTERVALS):
        data = {
            f"{name}_{case}" if scene.panels[1:] else name: values
            for case in scene.panels
            for name, values in dataset.point_data(case, frame).items()
        }
        name = f"{folder.SERIES_FRAMES}/frame_{frame:04}.vtu"
        on_cells = {key: [it] for key, it in regions.items()}
        meshio.write_points_cells(out / name, points, cells, _as_xml(data), on_cells)
        ElementTree.SubElement(
            collection, "DataSet", timestep=f"{scene.times[frame]:.12g}", file=name
        )
    write_atomically(out / folder.SERIES, ElementTree.tostring(root, xml_declaration=True))
    for kind in MARKER_KINDS:
        if (found := markers_of(scene.markers, kind)).names:
            parts = [it for it in (("vertex", found.dots), ("line", found.lines)) if len(it[1])]
            numbers = {"number": found.numbers}
            meshio.write_points_cells(out / folder.MARKERS[kind], found.points, parts, numbers)
