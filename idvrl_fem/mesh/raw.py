"""A mesh as a file states it, before any check or repair."""

from dataclasses import dataclass, field

import numpy as np

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.errors import InputError

# Each kind of cell with its dimension and corners. Corners come first in every file format.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
ENDS_EARLY = "the file ends early. It was cut short: copy or export it again"


@dataclass
class Block:
    """Cells of one kind, as rows of point indices. `groups` maps names to row indices."""

    kind: str
    nodes: Ints
    groups: dict[str, Ints] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return KINDS[self.kind][0]

    @property
    def corners(self) -> Ints:
        return self.nodes[:, : KINDS[self.kind][1]]


@dataclass
class RawMesh:
    """`numbers` are the file's own node numbers, for messages."""

    points: Floats
    blocks: list[Block]
    numbers: Ints | None = None
    node_groups: dict[str, Ints] = field(default_factory=dict)
    geometry_dimension: int = 0


class NodeNumbers:
    """Turns a file's node numbers, which may have gaps and any order, into row indices."""

    def __init__(self, numbers: Ints) -> None:
        if not len(numbers):
            raise InputError("the file holds no nodes. Mesh the geometry before you save it")
        self._order = np.argsort(numbers)
        self._sorted = numbers[self._order]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise InputError(f"node {repeated[0]} is defined twice. Renumber the nodes")

    def rows(self, wanted: Ints) -> Ints:
        places = np.searchsorted(self._sorted, wanted).clip(max=len(self._sorted) - 1)
        missing = wanted[self._sorted[places] != wanted]
        if len(missing):
            raise InputError(f"a cell or set uses node {missing[0]}, which the file does not hold")
        return self._order[places]


def groups_by_number(tags: Ints) -> dict[str, Ints]:
    """Rows for each tag. All zeros is how formats with a compulsory tag say 'no group'."""
    if not tags.any():
        return {}
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(map(str, values), np.split(order, starts[1:]), strict=True))
