"""Build scenes: of a mesh with its names, of a plant's set-up, and of a rollout."""

import numpy as np

from idvrl_fem.discretize import markers
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.plant.display import Display
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats


def field_scene(display: Display, panels: list[str], times: Floats, values: Floats) -> Scene:
    geometry = display.nodes, display.cells
    return Scene(*geometry, panels, display.label, times, values, display.markers())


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
