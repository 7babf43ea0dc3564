"""Build scenes: of a mesh with its names, and of a plant's set-up."""

import numpy as np

from idvrl_fem.discretize import markers
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.plant.display import Display
from idvrl_fem.reporting.scene import Scene


def setup_scene(display: Display, title: str) -> Scene:
    sizes = np.abs(display.profiles)
    strongest = (sizes / sizes.max(axis=1, keepdims=True).clip(min=1e-300)).max(axis=0, initial=0)[
        None, None
    ]
    geometry, marked = (display.nodes, display.cells), display.markers() + display.setup_markers()
    return Scene(*geometry, [title], "actuator profiles", np.zeros(1), strongest, marked)


def mesh_scene(mesh: Mesh, title: str) -> Scene:
    blank = np.zeros((1, 1, len(mesh.points)))
    return Scene(mesh.points, mesh.cells, [title], "", np.zeros(1), blank, markers.of_mesh(mesh))
