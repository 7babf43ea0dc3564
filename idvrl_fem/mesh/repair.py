"""Turn what a file states into a checked mesh, mending the faults that are harmless."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.errors import InputError
from idvrl_fem.limits import check_mesh_size
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.checks import check_conforming, place
from idvrl_fem.mesh.mesh import AXES, Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.mesh.raw import Block, RawMesh
from idvrl_fem.mesh.split import to_simplices

_ONLY_LINES = (
    "the file holds only boundary lines: the surfaces are in no physical group, or were not "
    "meshed. In Gmsh, add a Physical Surface or set Mesh.SaveAll, and mesh in 2D"
)


def repair(raw: RawMesh) -> Mesh:
    notes: list[str] = []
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

    points, renumber = _distinct_corners(raw, body, skin, notes)
    if any(block.nodes.shape != block.corners.shape for block in body):
        notes.append("kept only the corners of higher-order cells, so their sides are straight")
    if split := sum(len(block.nodes) for block in body if block.corners.shape[1] > dimension + 1):
        notes.append(f"split {split} cells into {'triangles' if dimension == 2 else 'tetrahedra'}")
    cells, regions = _gather(body, renumber, points, dimension)
    check_mesh_size(cells=len(cells))
    points = _drop_flat_axes(points, dimension, notes)
    cells, regions = _drop_useless_cells(points, cells, regions, notes)
    if split == 0 and dimension == points.shape[1] > 1:
        inverted = int((np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0).sum())
        if minority := min(inverted, len(cells) - inverted):
            notes.append(f"accepted {minority} cells that are oriented against the rest")

    boundaries = _boundaries(raw, skin, renumber, points, cells, notes)
    used = np.unique(cells)
    compact = np.zeros(len(points), dtype=int)
    compact[used] = np.arange(len(used))
    boundaries = {name: compact[facets] for name, facets in boundaries.items()}
    mesh = Mesh(points[used], compact[cells], boundaries, regions)
    check_conforming(mesh)
    spokes = np.column_stack([np.repeat(mesh.cells[:, 0], dimension), mesh.cells[:, 1:].ravel()])
    if (parts := _components(len(used), spokes).max() + 1) > 1:
        notes.append(f"left {parts} separate parts unjoined")
    return replace(mesh, repairs=tuple(notes))


def _components(count: int, pairs: Ints) -> Ints:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _distinct_corners(
    raw: RawMesh, body: list[Block], skin: list[Block], notes: list[str]
) -> tuple[Floats, Ints]:
    """The cells' corners in 3D, coincident ones merged, and each old node's new index or -1."""
    for block in body + skin:
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise InputError("a cell uses a node that the file does not hold")
    in_cells = np.unique(np.concatenate([block.nodes.ravel() for block in body]))
    if orphans := len(raw.points) - len(in_cells):
        notes.append(f"dropped {orphans} nodes that belong to no cell")
    used = np.unique(np.concatenate([block.corners.ravel() for block in body]))
    everywhere = np.zeros((len(raw.points), 3))
    everywhere[:, : raw.points.shape[1]] = raw.points
    for faulty, cause in (
        (~np.isfinite(everywhere[used]), "is not finite"),
        (np.abs(everywhere[used]) > 1e30, "exceeds 1e30"),
    ):
        if faulty.any():
            node = used[faulty.any(axis=1).argmax()]
            number = node if raw.numbers is None else raw.numbers[node]
            raise InputError(f"node {number} has a coordinate that {cause}. Export the mesh again")

    size = np.ptp(everywhere[used], axis=0).max()
    if size < 1e-30:
        raise InputError("all nodes lie at one point")
    sides = np.concatenate(
        [simplices.edge_lengths(everywhere[block.corners]).ravel() for block in body]
    )
    tolerance = min(1e-6 * size, 1e-2 * sides[sides > 1e-10 * size].min(initial=size))
    distinct, same = np.unique(everywhere[used], axis=0, return_inverse=True)
    close = Neighbours(distinct).close_pairs(tolerance)
    cluster = _components(len(distinct), close)[same.ravel()]
    first = np.unique(cluster, return_index=True)[1]
    if len(first) < len(used):
        notes.append(f"merged {len(used) - len(first)} nodes into others at the same place")
    renumber = np.full(len(raw.points), -1)
    renumber[used] = np.argsort(np.argsort(first))[cluster]  # Keeps the file's order.
    return everywhere[used[np.sort(first)]], renumber


def _gather(
    blocks: list[Block], renumber: Ints, points: Floats, mesh_dimension: int
) -> tuple[Ints, dict[str, Ints]]:
    """All blocks as one array of simplices, with the groups as rows of it."""
    parts, offset = [], 0
    groups: dict[str, list[Ints]] = {}
    for block in blocks:
        renumbered = Block(block.kind, renumber[block.corners])
        cells, parents = to_simplices(renumbered, points, mesh_dimension)
        for name, rows in block.groups.items():
            groups.setdefault(name, []).append(offset + np.flatnonzero(np.isin(parents, rows)))
        parts.append(cells)
        offset += len(cells)
    return np.concatenate(parts), {name: np.concatenate(rows) for name, rows in groups.items()}


def _drop_flat_axes(points: Floats, dimension: int, notes: list[str]) -> Floats:
    extent = np.ptp(points, axis=0)
    spanned = extent > 1e-9 * extent.max()
    if spanned.sum() < dimension:
        raise InputError(f"the {dimension}D cells are all flat: check the node coordinates")
    if spanned.sum() == dimension:
        if not spanned[:dimension].all():
            kept = ", ".join(AXES[axis] for axis in np.flatnonzero(spanned))
            notes.append(f"the mesh spans only {kept}, now called {', '.join(AXES[:dimension])}")
        return points[:, spanned]
    if dimension == 2:
        return points
    offsets = points - points[np.argmin(points[:, extent.argmax()])]
    along = np.linalg.norm(offsets, axis=1)
    if np.abs(np.cross(offsets, offsets[along.argmax()])).max() > 1e-6 * along.max() ** 2:
        raise InputError(_ONLY_LINES)
    notes.append("the mesh is a slanted line: x is now the distance along it")
    return along[:, None]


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


def _boundaries(
    raw: RawMesh, skin: list[Block], renumber: Ints, points: Floats, cells: Ints, notes: list[str]
) -> dict[str, Ints]:
    boundaries = {}
    if skin := [block for block in skin if block.groups]:
        facets, groups = _gather(skin, renumber, points, cells.shape[1] - 1)
        real = simplices.facets_of(cells).reshape(cells.size, -1)
        found = simplices.find_rows(facets, real)
        for name, rows in groups.items():
            if stray := int((found[rows] < 0).sum()):
                notes.append(f"dropped {stray} elements of '{name}' that are no side of a cell")
            boundaries[name] = real[np.setdiff1d(found[rows], [-1])]
    if raw.node_groups:
        outer = simplices.outer_facets(cells)[0]
        for name, nodes in raw.node_groups.items():
            boundaries.setdefault(name, outer[np.isin(outer, renumber[nodes]).all(axis=1)])
    return {name: facets for name, facets in boundaries.items() if len(facets)}
