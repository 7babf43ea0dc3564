"""A time series for ParaView."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import write_atomically
from idvrl_fem.runtime.arrays import Floats, evenly_chosen

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
_MOST_FRAMES = 101


def write_series(run: Path, scene: Scene, names: tuple[str, ...], fields: Floats) -> None:
    """`fields` is shaped (panels, times, fields, nodes)."""
    (run / folder.SERIES_FRAMES).mkdir(exist_ok=True)
    points = np.pad(scene.points, ((0, 0), (0, 3 - scene.points.shape[1])))
    cells = [(_CELL_TYPES[scene.dimension], scene.cells)]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for frame in evenly_chosen(len(scene.times), _MOST_FRAMES):
        data: dict[str, Floats] = {}
        for panel, case in enumerate(scene.panels):
            named = dict(zip(names, fields[panel, frame], strict=True))
            named[scene.label] = scene.values[panel, frame]
            data |= {
                f"{name}_{case}" if scene.panels[1:] else name: values
                for name, values in named.items()
            }
        name = f"{folder.SERIES_FRAMES}/frame_{frame:04}.vtu"
        meshio.write_points_cells(run / name, points, cells, data)
        ElementTree.SubElement(
            collection, "DataSet", timestep=f"{scene.times[frame]:.12g}", file=name
        )
    write_atomically(run / folder.SERIES, ElementTree.tostring(root, xml_declaration=True))
