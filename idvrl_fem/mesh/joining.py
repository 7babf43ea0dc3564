"""Decide what several nodes at one place mean: parts that were not merged, or a slit."""

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.axes import spanned_axes
from idvrl_fem.mesh.checks import place
from idvrl_fem.mesh.faces import faces_of, without_repeats
from idvrl_fem.mesh.graphs import components, spokes
from idvrl_fem.mesh.mesh import Join
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.mesh.raw import Block
from idvrl_fem.runtime.arrays import Bools, Floats, Ints


def join_nodes(
    points: Floats, body: list[Block], join: Join, has_seams: bool, notes: list[str]
) -> tuple[Ints, Bools]:
    """A label for each point, equal for those that become one, and which lie on an open cut."""
    labels = places = _places(points, body)
    on_cut = np.zeros(len(points), dtype=bool)
    is_curved = spanned_axes(points, body[0].dimension).sum() > body[0].dimension
    if join == "auto" and has_seams and is_curved:
        join = "all"
    if join != "all" and places.max() + 1 < len(points):
        first, second, in_one_part = _facing_pairs(body, places)
        is_open = in_one_part | (join == "none")
        if join == "auto" and (has_seams or is_curved):  # A tube's seam is no slit.
            is_open[is_open] = _ends_in_a_tip(first[is_open], second[is_open], places)
        lips = first[is_open]
        on_cut = np.isin(places, places[lips[lips >= 0]]) | (join == "none")
        closed = np.stack([first[~is_open], second[~is_open]], axis=2).reshape(-1, 2)
        leaders = np.unique(places, return_index=True)[1][places]
        links = [closed[closed[:, 0] >= 0], _collapsed_edges(body, places)]
        links.append(np.column_stack([np.arange(len(points)), leaders])[~on_cut])
        labels = components(len(points), np.concatenate(links))

    if merged := len(points) - labels.max() - 1:
        choice = ". To keep them apart, give --join none" if join != "none" else ""
        notes.append(f"merged {merged} nodes into others at the same place{choice}")
    if apart := labels.max() - places.max():
        where = place(points[first[is_open][:1, 0]]) if join == "auto" else ""
        notes.append(
            f"kept {apart} nodes apart from others at the same place"
            + (f": a slit near {where}. To close it, give --join all" if where else "")
        )
    return labels, on_cut


def _places(points: Floats, body: list[Block]) -> Ints:
    """A label for each point, equal for those that coincide to round-off."""
    size = np.ptp(points, axis=0).max()
    sides = np.concatenate([simplices.edge_lengths(points[part.nodes]).ravel() for part in body])
    tolerance = min(1e-6 * size, 1e-2 * sides[sides > 1e-10 * size].min(initial=size))
    distinct, same = np.unique(points, axis=0, return_inverse=True)
    return components(len(distinct), Neighbours(distinct).close_pairs(tolerance))[same.ravel()]


def _facing_pairs(body: list[Block], places: Ints) -> tuple[Ints, Ints, Bools]:
    """Outer faces that lie on each other, corner on corner, and whether both are in one part."""
    faces, owners = faces_of(_each_cell_once(body))
    labels, first = simplices.label_rows(faces)
    parts = components(owners.max(initial=0) + 1, np.column_stack([owners, owners[first[labels]]]))
    placed = np.where(faces >= 0, places[faces], -1)
    has_size = (without_repeats(placed) >= 0).sum(axis=1) >= body[0].dimension
    outer = (np.bincount(labels)[labels] == 1) & has_size
    faces, placed, parts = faces[outer], placed[outer], parts[owners[outer]]
    faces = np.take_along_axis(faces, np.argsort(-placed, axis=1), axis=1)
    labels, first = simplices.label_rows(placed)
    later = np.flatnonzero(first[labels] != np.arange(len(faces)))
    earlier = first[labels[later]]
    return faces[earlier], faces[later], parts[earlier] == parts[later]


def _each_cell_once(body: list[Block]) -> list[Block]:
    kinds = dict.fromkeys(block.kind for block in body)
    cells = {kind: np.vstack([part.nodes for part in body if part.kind == kind]) for kind in kinds}
    return [Block(kind, rows[simplices.label_rows(rows)[1]]) for kind, rows in cells.items()]


def _ends_in_a_tip(first: Ints, second: Ints, places: Ints) -> Bools:
    """For each pair of faces, whether the two sides of its cut share a node somewhere."""
    placed = np.where(first >= 0, places[first], -1)
    cuts = components(len(places), spokes(placed))[placed[:, 0]]
    return np.isin(cuts, cuts[((first == second) & (first >= 0)).any(axis=1)])


def _collapsed_edges(body: list[Block], places: Ints) -> Ints:
    edges = np.concatenate(
        [part.nodes[:, simplices.corner_pairs(part.nodes.shape[1])].reshape(-1, 2) for part in body]
    )
    return edges[places[edges[:, 0]] == places[edges[:, 1]]]
