"""A mesh as a Gmsh file of version 2, which keeps its names."""

import numpy as np

from idvrl_fem.mesh.mesh import Mesh

_SIMPLICES = 15, 1, 2, 4  # Gmsh's numbers for them, by dimension.


def gmsh_text(mesh: Mesh) -> str:
    """meshio cannot put a cell into two groups, or into none."""
    groups = [(mesh.dimension - 1, *it) for it in mesh.boundaries.items()]
    groups += [(mesh.dimension, name, mesh.cells[it]) for name, it in mesh.regions.items()]
    names = [f'{it[0]} {tag} "{it[1]}"' for tag, it in enumerate(groups, start=1)]
    is_named = np.isin(np.arange(len(mesh.cells)), np.concatenate([[], *mesh.regions.values()]))
    blocks = [(0, mesh.cells[~is_named]), *((tag, it[2]) for tag, it in enumerate(groups, start=1))]
    cells = [
        f"{_SIMPLICES[len(row) - 1]} 2 {tag} {tag + 1} {' '.join(map(str, row))}"
        for tag, rows in blocks
        for row in (rows + 1).tolist()
    ]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.coordinates))).tolist()
    sections = {
        "PhysicalNames": names,
        "Nodes": [f"{k} {' '.join(map(repr, it))}" for k, it in enumerate(points, start=1)],
        "Elements": [f"{k} {it}" for k, it in enumerate(cells, start=1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for title, rows in sections.items():
        lines += [f"${title}", str(len(rows)), *rows, f"$End{title}"]
    return "\n".join([*lines, ""])
