"""Turn what a file states into a checked mesh, mending the faults that are harmless."""

from dataclasses import replace

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.axes import drop_flat_axes, spanned_axes
from idvrl_fem.mesh.boundaries import Boundaries
from idvrl_fem.mesh.checks import check_conforming, place
from idvrl_fem.mesh.graphs import components, distances_along, spokes
from idvrl_fem.mesh.joining import join_nodes
from idvrl_fem.mesh.mesh import Join, Mesh
from idvrl_fem.mesh.own_cells import own_cells
from idvrl_fem.mesh.raw import Block, RawMesh, some
from idvrl_fem.mesh.split import gather
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_ONLY_LINES = (
    "the file holds only boundary lines: the surfaces are in no physical group, or were not "
    "meshed. In Gmsh, add a Physical Surface and mesh in 2D. If the lines are the domain, save "
    "them as MSH 4.1, with no surface in the geometry"
)


def repair(raw: RawMesh, join: Join = "auto") -> Mesh:
    notes = list(raw.notes)
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("the file holds no cells. Mesh the geometry before you save it")
    if dimension == 1 and raw.geometry_dimension > 1:
        raise InputError(_ONLY_LINES)
    if dimension < raw.geometry_dimension:
        notes.append("the volumes are in no physical group or not meshed: read as a surface")
    body = [block for block in blocks if block.dimension == dimension]
    skin = [block for block in blocks if block.dimension == dimension - 1]
    check_mesh_size(len(raw.points), sum(len(block.nodes) for block in body))

    points, renumber, on_cut = _distinct_corners(raw, body, skin, join, notes)
    if any(block.nodes.shape != block.corners.shape for block in body):
        notes.append("kept only the corners of higher-order cells, so their sides are straight")
    if split := sum(len(block.nodes) for block in body if block.corners.shape[1] > dimension + 1):
        notes.append(f"split {split} cells into {'triangles' if dimension == 2 else 'tetrahedra'}")
    cells, regions = gather(body, renumber, points, dimension)
    check_mesh_size(cells=len(cells))
    axes = spanned_axes(points, dimension)
    points = drop_flat_axes(points, dimension, notes)
    cells, regions = _drop_useless_cells(points, cells, regions, notes)
    if split == 0 and dimension == points.shape[1] > 1:
        inverted = int((np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0).sum())
        if minority := min(inverted, len(cells) - inverted):
            notes.append(f"accepted {minority} cells that are oriented against the rest")

    find = Boundaries(points, cells, renumber, notes)
    boundaries = find.from_sides(skin)
    for name, nodes in raw.node_groups.items():
        if not len(boundaries.get(name, ())):
            boundaries[name] = find.from_nodes(name, nodes, body, list(regions.values()))
    used = np.unique(cells)
    compact = np.zeros(len(points), dtype=int)
    compact[used] = np.arange(len(used))
    boundaries = {name: compact[facets] for name, facets in boundaries.items() if len(facets)}
    own = (
        own_cells(raw.points, body, compact[renumber], axes)
        if axes.sum() == points.shape[1]
        else None
    )
    mesh = Mesh(
        points[used], compact[cells], boundaries, regions, aliases=raw.aliases, own_cells=own
    )
    check_conforming(mesh, np.isin(used, on_cut), notes)
    return replace(mesh, repairs=(*notes, *_remarks(mesh, raw)))


def _remarks(mesh: Mesh, raw: RawMesh) -> list[str]:
    """What is as the file says, and may not be what its author meant."""
    remarks = []
    if mesh.is_curve:
        if raw.may_lack_cells and distances_along(mesh.points, mesh.cells) is None:
            raise InputError(_ONLY_LINES)
        remarks.append("the domain is a curve. If you meant an area, export its cells too")
    if (parts := components(len(mesh.points), spokes(mesh.cells)).max() + 1) > 1:
        remarks.append(f"left {parts} separate parts unjoined")
    named = [name for block in raw.blocks for name, rows in block.groups.items() if len(rows)]
    kept = mesh.boundaries | mesh.regions
    if lost := some(name for name in (*named, *raw.node_groups, *raw.names) if name not in kept):
        remarks.append(f"left out the groups that hold neither cells nor their sides: {lost}")
    return remarks


def _distinct_corners(
    raw: RawMesh, body: list[Block], skin: list[Block], join: Join, notes: list[str]
) -> tuple[Floats, Ints, Ints]:
    """The cells' corners in 3D, each old node's new index or -1, and the corners on open cuts."""
    for block in body + skin:
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise InputError("a cell uses a node that the file does not hold")
    in_cells = np.unique(np.concatenate([block.nodes.ravel() for block in body]))
    if orphans := len(raw.points) - len(in_cells):
        notes.append(f"dropped {orphans} nodes that belong to no cell")
    used = np.unique(np.concatenate([block.corners.ravel() for block in body]))
    points = np.pad(raw.points[used], ((0, 0), (0, 3 - raw.points.shape[1])))
    for faulty, cause in (
        (~np.isfinite(points), "is not finite"),
        (np.abs(points) > 1e30, "exceeds 1e30"),
    ):
        if faulty.any():
            node = used[faulty.any(axis=1).argmax()]
            number = node if raw.numbers is None else raw.numbers[node]
            raise InputError(f"node {number} has a coordinate that {cause}. Export the mesh again")
    if np.ptp(points, axis=0).max() < 1e-30:
        raise InputError("all nodes lie at one point")

    renumber = np.full(len(raw.points), -1)
    renumber[used] = np.arange(len(used))
    corners = [Block(block.kind, renumber[block.corners]) for block in body]
    labels, on_cut = join_nodes(points, corners, join, raw.has_seams, notes)
    first = np.unique(labels, return_index=True)[1]
    renumber[used] = np.argsort(np.argsort(first))[labels]  # Keeps the file's order.
    return points[np.sort(first)], renumber, renumber[used[on_cut]]


def _drop_useless_cells(
    points: Floats, cells: Ints, regions: dict[str, Ints], notes: list[str]
) -> tuple[Ints, dict[str, Ints]]:
    """Drop cells that are listed again or have no size. The regions follow."""
    labels, first = simplices.label_rows(cells)
    keep = np.zeros(len(cells), dtype=bool)
    keep[first] = True
    if repeated := len(cells) - len(first):
        notes.append(f"merged {repeated} cells that are listed more than once")
    corners = points[cells]
    longest = simplices.edge_lengths(corners).max(axis=1)
    flat = keep & (simplices.measures(corners) <= 1e-12 * longest ** (cells.shape[1] - 1))
    keep &= ~flat
    if not keep.any():
        raise InputError("every cell has zero size: check the node coordinates")
    if flat.any():
        _check_no_crack_opens(points, cells[keep], cells[flat])
        notes.append(f"dropped {flat.sum()} cells of zero size")
    new_row = np.where(keep, np.cumsum(keep) - 1, -1)[first[labels]]
    regions = {name: np.setdiff1d(new_row[rows], [-1]) for name, rows in regions.items()}
    return cells[keep], {name: rows for name, rows in regions.items() if len(rows)}


def _check_no_crack_opens(points: Floats, kept: Ints, flat: Ints) -> None:
    flat = flat[(np.diff(np.sort(flat, axis=1), axis=1) > 0).all(axis=1)]
    facets = simplices.facets_of(flat).reshape(flat.size, flat.shape[1] - 1)
    exposed = simplices.find_rows(facets, simplices.outer_facets(kept)[0]) >= 0
    enclosed = exposed.reshape(flat.shape).all(axis=1)
    if enclosed.any():
        raise InputError(
            f"a cell of zero size near {place(points[flat[enclosed][0]])} joins its neighbours, "
            "so dropping it would open a crack. Mesh that part again"
        )
