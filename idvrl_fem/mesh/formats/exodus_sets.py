"""Exodus's side sets and node sets, whose numbers mean different things to different writers."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from idvrl_fem.mesh.faces import FACES
from idvrl_fem.mesh.raw import KINDS, SIDES, Block, RawMesh, named_block, rows_by_value, some
from idvrl_fem.runtime.arrays import Floats, Ints

# For each of Exodus's side numbers, the place in `FACES`.
_SIDE_ORDER = {
    "tetra": (1, 2, 3, 0),
    "pyramid": (1, 2, 3, 4, 0),
    "wedge": (2, 3, 4, 0, 1),
    "hexahedron": (2, 3, 4, 5, 0, 1),
}


def add_sets(
    raw: RawMesh,
    types: list[str],
    side_sets: list[tuple[str, Ints, Ints]],
    node_sets: dict[str, Ints],
) -> None:
    """A side set has its name, its elements and their sides. `types` are those of the blocks."""
    parts = list(_by_block(raw.blocks, types, side_sets))
    shells = _are_shells(raw.points, parts, node_sets)
    _add_named(raw, [it.as_shell() if shells and it.is_in_doubt else it for it in parts], node_sets)


class _Sides(NamedTuple):
    """Those of one set in one block. A number below 1 is a face of a shell: the cell itself."""

    name: str
    block: Block
    rows: Ints
    numbers: Ints
    is_in_doubt: bool = False

    def as_shell(self) -> "_Sides":
        return self._replace(numbers=self.numbers - 2, is_in_doubt=False)

    def edges(self) -> Iterator[Block]:
        kind, nodes = self.block.kind, self.block.nodes
        for number, members in rows_by_value(self.numbers).items():
            if number >= 1:
                face = FACES[kind][_SIDE_ORDER.get(kind, range(4))[number - 1]]
                yield named_block(SIDES[len(face)], nodes[self.rows[members]][:, face], self.name)

    def faces(self) -> Ints:
        return self.rows[self.numbers < 1]


def _by_block(
    blocks: list[Block], types: list[str], side_sets: list[tuple[str, Ints, Ints]]
) -> Iterator[_Sides]:
    first = 0
    for block, type_name in zip(blocks, types, strict=True):
        for name, elements, numbers in side_sets:
            if (inside := (first <= elements) & (elements < first + len(block.nodes))).any():
                part = _Sides(name, block, elements[inside] - first, numbers[inside])
                is_sheet = block.dimension == 2
                yield (
                    part.as_shell() if "SHELL" in type_name else part._replace(is_in_doubt=is_sheet)
                )
        first += len(block.nodes)


def _nodes_of(parts: Iterable[_Sides], name: str) -> set[int]:
    own = [it for it in parts if it.name == name]
    pieces = [edge.nodes for it in own for edge in it.edges()]
    pieces += [it.block.corners[it.faces()] for it in own]
    return {node for it in pieces for node in np.unique(it).tolist()}


def _is_its_copy(nodes: Ints, parts: list[_Sides], name: str) -> bool:
    """libMesh writes each side set as a node set too."""
    middles = [it.block.nodes[:, it.block.corners.shape[1] :] for it in parts if it.name == name]
    corners = np.setdiff1d(nodes, np.concatenate([nodes[:0], *(it.ravel() for it in middles)]))
    return bool(middles) and set(corners.tolist()) == _nodes_of(parts, name)


def _are_shells(points: Floats, parts: list[_Sides], node_sets: dict[str, Ints]) -> bool:
    """Some writers take any triangle in space for a shell, and others do not. None does both."""
    doubtful = [it for it in parts if it.is_in_doubt]
    if points.shape[1] < 3 or not doubtful:
        return False
    if any(it.numbers.max() > KINDS[it.block.kind][1] for it in doubtful):
        return True
    plain, shells = (
        sum(_is_its_copy(nodes, each, name) for name, nodes in node_sets.items())
        for each in (doubtful, [it.as_shell() for it in doubtful])
    )
    has_quads = any(it.block.kind == "quad" for it in doubtful)
    return shells > plain or (shells == plain and np.ptp(points, axis=0).all() and not has_quads)


def _add_named(raw: RawMesh, parts: list[_Sides], node_sets: dict[str, Ints]) -> None:
    """Each kind of group is numbered and named on its own, so equal names mean nothing.

    A region keeps its name before a side set, and that before a block of sides or a node set.
    """
    highest, renamed = max((it.dimension for it in raw.blocks), default=0), []
    regions = {name for it in raw.blocks if it.dimension == highest for name in it.groups}
    taken = {it.name for it in parts}

    def unique(kind: str, name: str, others: set[str]) -> str:
        renamed.extend([f"{kind}.{name}"] * (name in others))
        return f"{kind}.{name}" if name in others else name

    skin = [it for it in raw.blocks if it.dimension < highest]
    for block in skin:
        block.groups = {unique("block", name, taken): it for name, it in block.groups.items()}
    taken |= {name for it in skin for name in it.groups}
    for part in parts:
        raw.blocks += part.edges()
        if len(faces := part.faces()):
            groups, is_body = part.block.groups, part.block.dimension == highest
            name = unique("side_set", part.name, regions if is_body else set())
            groups[name] = np.union1d(groups.get(name, faces), faces)
    for name, nodes in node_sets.items():
        if not _is_its_copy(nodes, parts, name):
            raw.node_groups[unique("node_set", name, taken)] = nodes
    if renamed:
        raw.notes.append(f"groups that share a name with another are called {some(renamed)}")
