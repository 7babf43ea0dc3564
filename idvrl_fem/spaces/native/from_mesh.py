"""One of our meshes in a library, perhaps with its file's own cells, and with its names."""

import itertools
from dataclasses import replace

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.checks import place
from idvrl_fem.mesh.mesh import Mesh, OwnCells
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.native.cells import ReferenceCell
from idvrl_fem.spaces.native.geometry import Geometry
from idvrl_fem.spaces.native.space import NativeSpace
from idvrl_fem.spaces.space import matching_nodes, rows_at_nodes


def native_space(
    kind: type[Geometry], mesh: Mesh, degree: int, continuous: bool, own_cells: bool
) -> NativeSpace:
    cells = _own_cells(mesh) if own_cells else mesh.cells
    geometry = kind.of_cells(mesh, cells)
    linear = geometry.nodes(1, True)
    corners = matching_nodes(mesh.points, cells, linear.points, linear.cells)[linear.cells]
    if own_cells and mesh.own_cells and len(mesh.own_cells.bends):
        geometry = geometry.bent(_bent(geometry, corners, mesh.own_cells))
    _check_unfolded(geometry)

    found = geometry.simplices
    inside = _simplex_in_each(mesh, corners)
    regions: dict[str, Ints] = {
        name: np.flatnonzero(np.isin(inside, rows)[found.parents])
        for name, rows in mesh.regions.items()
    }
    boundaries = _boundaries(mesh, geometry, corners)
    named = replace(
        mesh,
        points=found.points,
        cells=found.cells,
        boundaries=boundaries,
        regions=regions,
        grid=None,
        own_cells=None,
    )
    return NativeSpace(geometry, named, degree, continuous)


def _own_cells(mesh: Mesh) -> Ints:
    if mesh.grid is not None and mesh.dimension > 1:
        index = np.arange(len(mesh.points)).reshape(mesh.grid)
        offsets = ReferenceCell((1,) * mesh.dimension).subdivided(1)[0].round().astype(int)
        strides = np.array(index.strides) // index.itemsize
        return np.asarray(index[(slice(-1),) * mesh.dimension].reshape(-1, 1) + offsets @ strides)
    if mesh.own_cells is None:
        return mesh.cells
    if not mesh.own_cells.corners.shape[1]:
        raise InputError(
            "--cells own needs simplices alone, quadrilaterals alone or hexahedra alone, none of "
            "them collapsed. Use --cells simplices"
        )
    return mesh.own_cells.corners if len(mesh.own_cells.corners) else mesh.cells


def _simplex_in_each(mesh: Mesh, corners: Ints) -> Ints:
    """For each cell with these corners, one of the mesh's simplices that it was split into."""
    cells, simplex = (
        rows_at_nodes(np.ones(it.shape), it, len(mesh.points)) for it in (corners, mesh.cells)
    )
    return np.asarray((cells @ simplex.T).argmax(axis=1))


def _bent(straight: Geometry, corners: Ints, own: OwnCells) -> Floats:
    """The places of each cell's quadratic nodes. A bend fades linearly into the cell."""
    nodes, ends = straight.nodes(2, True), straight.basis(1).nodes
    hats, points = straight.basis(1).values(nodes.basis.nodes), nodes.points[nodes.cells]
    for first, second in simplices.corner_pairs(len(ends)):
        if straight.cell.is_simplex or np.abs(ends[first] - ends[second]).sum() < 1.5:
            bubble = 4 * hats[:, first] * hats[:, second]
            if not straight.cell.is_simplex:
                bubble /= (hats[:, first] + hats[:, second]).clip(min=1e-9)
            rows = simplices.find_rows(corners[:, [first, second]], own.bent_edges)
            points[rows >= 0] += bubble[:, None] * own.bends[rows[rows >= 0], None]
    return np.asarray(points)


def _check_unfolded(geometry: Geometry) -> None:
    points, jacobians = geometry.in_every_cell(geometry.cell.rule(6)[0])
    turns = np.linalg.det(jacobians.swapaxes(2, 3) @ jacobians.mean(axis=1, keepdims=True))
    if (folded := turns.min(axis=1) <= 0).any():
        raise InputError(
            f"a cell near {place(points[folded.argmax()])} is concave or folds over itself. Mesh "
            "that part again, or use --cells simplices"
        )


def _boundaries(mesh: Mesh, geometry: Geometry, corners: Ints) -> dict[str, Ints]:
    """The sides of the bounding box count too, since a curved mesh may have another box."""
    facets, cells, spans = geometry.sides()
    once = simplices.label_rows(facets)[1]
    sides = corners[cells[once]][spans[once]].reshape(len(once), -1)
    # A quadrilateral side is two of the mesh's triangles, cut either way.
    parts = np.vstack(
        [sides[:, it] for it in itertools.combinations(range(sides.shape[1]), mesh.dimension)]
    )
    return {
        name: facets[once][
            (simplices.find_rows(parts, own) >= 0).reshape(-1, len(once)).any(axis=0)
        ]
        for name, own in (mesh.sides | mesh.boundaries).items()
    }
