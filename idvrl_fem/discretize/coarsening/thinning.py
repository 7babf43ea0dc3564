"""A coarser mesh on some of a mesh's vertices, with the same shape, boundaries and regions."""

from dataclasses import replace

import numpy as np

from idvrl_fem.compute.collapse import collapse
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Bools, Floats, Ints
from idvrl_fem.spaces.space import rows_at_nodes

_GROWTH, _MOST_PASSES = 1.3, 60
# The quality that cells keep, by dimension. On a regular grid any move loses more than that, so
# where the mesh is still far too fine they keep only a share of it. Later moves mend them.
_QUALITY, _SHARE_MEANWHILE, _FAR_TOO_FINE = {1: 0.5, 2: 0.5, 3: 0.3}, 0.7, 1.5


def spacings(mesh: Mesh) -> Floats:
    """At each vertex, the edge of a regular cell as large as those around it."""
    dimension, corners = mesh.dimension, mesh.cells.ravel()
    around = np.bincount(corners, mesh.cell_measures.repeat(dimension + 1)) / np.bincount(corners)
    return np.asarray((around / [1, 0.433, 0.118][dimension - 1]) ** (1 / dimension))


def _skin(mesh: Mesh) -> tuple[Ints, Ints, dict[str, Bools]]:
    """The facets that bound something, a label for each kind, and the members of each boundary."""
    named = mesh.sides | mesh.boundaries
    groups = [
        *named.values(),
        *(simplices.outer_facets(mesh.cells[it])[0] for it in mesh.regions.values()),
    ]
    if not groups:
        return mesh.cells[:0, 1:], np.zeros(0, int), {}
    facets = np.concatenate(groups)
    numbers, firsts = simplices.label_rows(facets)
    members = np.zeros((len(firsts), len(groups)), bool)
    members[numbers, np.repeat(np.arange(len(groups)), list(map(len, groups)))] = True
    labels = np.unique(members, axis=0, return_inverse=True)[1]
    own = {name: members[:, k] for k, name in enumerate(named) if name in mesh.boundaries}
    return facets[firsts], labels.ravel(), own


def _around(rows: Ints, count: int) -> tuple[Ints, Ints]:
    members = rows_at_nodes(np.ones(rows.shape, np.int8), rows, count).tocsc()
    return members.indptr.astype(np.int64), members.indices.astype(np.int64)


def thinned(mesh: Mesh, sizes: Floats, locked: Bools) -> Mesh:
    """`sizes` are the wanted lengths of edges at its vertices. Those that are `locked` stay."""
    points, locked = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.coordinates))), locked.copy()
    locked[[*points.argmin(axis=0), *points.argmax(axis=0)]] = True  # The bounding box stays too.
    cells, (skin, labels, boundaries) = mesh.cells.astype(np.int64), _skin(mesh)
    cell_numbers, facet_numbers, vertices = map(np.arange, (len(cells), len(skin), len(points)))
    skin, reached, rng = skin.astype(np.int64), spacings(mesh), np.random.default_rng(0)
    for _ in range(_MOST_PASSES):
        # Edges grow by degrees, which keeps the cells in shape.
        reached, count = np.minimum(_GROWTH * reached, sizes[vertices]), len(vertices)
        around = (*_around(cells, count), *_around(skin, count))
        order = np.argsort(np.arange(count) // 20_000 + rng.random(count))
        is_early = _FAR_TOO_FINE * spacings(Mesh(mesh.points[vertices], cells)) < sizes[vertices]
        floors = _QUALITY[mesh.dimension] * np.where(is_early, _SHARE_MEANWHILE, 1)
        own = points[vertices], reached, floors, locked[vertices], order
        collapse(*own, cells, skin, labels[facet_numbers], around)
        cell_numbers, cells = cell_numbers[cells[:, 0] >= 0], cells[cells[:, 0] >= 0]
        facet_numbers, skin = facet_numbers[skin[:, 0] >= 0], skin[skin[:, 0] >= 0]
        is_used = np.bincount(cells.ravel(), minlength=count) > 0
        numbers = np.cumsum(is_used) - 1
        cells, skin, vertices, reached = (
            numbers[cells],
            numbers[skin],
            vertices[is_used],
            reached[is_used],
        )
        if is_used.mean() > 0.99 and (reached >= sizes[vertices]).all():
            break
    return replace(
        mesh,
        points=mesh.points[vertices],
        cells=cells,
        boundaries={name: skin[it[facet_numbers]] for name, it in boundaries.items()},
        regions={
            name: np.flatnonzero(np.isin(cell_numbers, it)) for name, it in mesh.regions.items()
        },
        repairs=(),
        grid=None,
        own_cells=None,
        original=mesh,
    )
