"""Turn a file's groups of sides and of nodes into named boundaries."""

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.faces import face_blocks, faces_of
from idvrl_fem.mesh.raw import Block, some
from idvrl_fem.mesh.split import gather
from idvrl_fem.runtime.arrays import Bools, Floats, Ints


class Boundaries:
    """`renumber` takes the file's nodes to rows of `points`, or to -1."""

    def __init__(self, points: Floats, cells: Ints, renumber: Ints, notes: list[str]) -> None:
        self._points, self._cells, self._renumber, self._notes = points, cells, renumber, notes

    def from_sides(self, skin: list[Block]) -> dict[str, Ints]:
        if not skin:
            return {}
        facets, groups = gather(skin, self._renumber, self._points, self._cells.shape[1] - 1)
        real = self._facets_among(np.isin(np.arange(len(self._points)), facets))[0]
        found = simplices.find_rows(facets, real)
        has_size = (np.diff(np.sort(facets, axis=1), axis=1) != 0).all(axis=1)
        if (stray := (found < 0) & (has_size | (facets < 0).any(axis=1))).any():
            hit = some(name for name, rows in groups.items() if stray[rows].any())
            self._notes.append(
                f"dropped {stray.sum()} elements that are no side of a cell"
                + (f", some of them in {hit}" if hit else "")
            )
        return {name: real[np.setdiff1d(found[rows], [-1])] for name, rows in groups.items()}

    def from_nodes(self, name: str, nodes: Ints, body: list[Block], regions: list[Ints]) -> Ints:
        """The outer sides whose corners are all in the set, and inner ones for the other nodes."""
        member = np.zeros(len(self._points) + 1, dtype=bool)
        member[self._renumber[nodes]] = True
        member[-1] = False
        facets, owners = self._whole_faces(member, body)
        labels, first = simplices.label_rows(facets)
        is_outer = np.bincount(labels)[labels] == 1
        left = member.copy()
        left[facets[is_outer]] = False
        filled = np.asarray(member[self._cells].all(axis=1))
        fills_a_volume = len(np.unique(self._cells[filled])) > 0.75 * member.sum()
        reaches = left[facets].any(axis=1) & ~np.bool_(fills_a_volume)
        inner = reaches & self._between_regions(labels, owners, regions)
        if not np.isin(np.flatnonzero(left), facets[inner]).all():
            inner = reaches & ~self._cuts_a_corner(facets, labels, owners, filled[owners])
        if inner.any():
            self._notes.append(f"took the node set {some([name])} for a boundary inside the mesh")
        return facets[first[np.unique(labels[is_outer | inner])]]

    def _facets_among(self, member: Bools) -> tuple[Ints, Ints]:
        """The facets whose corners are all members, once for each cell, and those cells."""
        corners = self._cells.shape[1]
        near = np.flatnonzero(member[self._cells].sum(axis=1) >= corners - 1)
        facets = simplices.facets_of(self._cells[near]).reshape(-1, corners - 1)
        among = member[facets].all(axis=1)
        return facets[among], np.repeat(near, corners)[among]

    def _whole_faces(self, member: Bools, body: list[Block]) -> tuple[Ints, Ints]:
        """Like `_facets_among`, without what only the splitting of cells has made."""
        facets, owners = self._facets_among(member)
        if all(block.corners.shape[1] == block.dimension + 1 for block in body) or not len(facets):
            return facets, owners
        in_file = np.append(member[self._renumber], True)
        near = [Block(part.kind, part.corners[in_file[part.corners].any(axis=1)]) for part in body]
        faces = faces_of(near)[0]
        if not (blocks := face_blocks(faces[in_file[faces].all(axis=1)], "")):
            return facets[:0], owners[:0]
        whole = gather(blocks, self._renumber, self._points, body[0].dimension)[0]
        keep = simplices.find_rows(facets, whole) >= 0
        return facets[keep], owners[keep]

    def _between_regions(self, labels: Ints, owners: Ints, regions: list[Ints]) -> Bools:
        between = np.zeros(len(labels), dtype=bool)
        for cells in regions:
            between |= np.bincount(labels, np.isin(owners, cells))[labels] == 1
        return between

    def _cuts_a_corner(self, facets: Ints, labels: Ints, owners: Ints, filled: Bools) -> Bools:
        """Where a boundary bends around one cell, that cell's largest side is not on it."""
        sizes = simplices.measures(self._points[facets])
        largest = np.zeros(len(self._cells))
        np.maximum.at(largest, owners, sizes)
        return np.isin(labels, labels[filled & (sizes == largest[owners])])
