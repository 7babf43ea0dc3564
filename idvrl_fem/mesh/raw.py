"""A mesh as a file states it, before any check or repair."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError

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
SIDES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # By their number of corners.
STRIDE = 2**40  # Parts that number their nodes separately have multiples of this added.
AXISYMMETRIC = (
    "the elements are axisymmetric, and are read as plane unless the problem says `axisymmetric`"
)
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
    """Points and cells, and what else the file tells of them."""

    points: Floats
    blocks: list[Block]
    numbers: Ints | None = None  # The file's own node numbers, for messages.
    node_groups: dict[str, Ints] = field(default_factory=dict)
    geometry_dimension: int = 0  # Of the shape that was meshed, if the file says.
    notes: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # Those that are in no block or node group.
    aliases: dict[str, str] = field(default_factory=dict)
    has_seams: bool = False  # The format repeats nodes for reasons other than a cut.
    may_lack_cells: bool = False  # Only the cells in groups were saved.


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
            number = missing[0] % STRIDE if missing[0] > 0 else missing[0]
            raise InputError(f"a cell or set uses node {number}, which the file does not hold")
        return self._order[places]


def rows_by_value(values: Ints) -> dict[int, Ints]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def groups_by_number(tags: Ints, names: Mapping[int, str] | None = None) -> dict[str, Ints]:
    """Rows for each tag, by its name or else its number.

    All zeros is how formats with a compulsory tag say 'no group'.
    """
    if not names and not tags.any():
        return {}
    return merged(
        ((names or {}).get(tag, str(tag)), rows) for tag, rows in rows_by_value(tags).items()
    )


def merged(groups: Iterable[tuple[str, Ints]]) -> dict[str, Ints]:
    """Groups of one name become one. Those with an empty name are left out."""
    parts = defaultdict(list)
    for name, members in groups:
        parts[name].append(members)
    return {name: np.concatenate(members) for name, members in parts.items() if name}


def named_block(kind: str, nodes: Ints, name: str) -> Block:
    return Block(kind, nodes, {name: np.arange(len(nodes))})


def some(names: Iterable[str]) -> str:
    """A list that is short enough for a note."""
    quoted = [f"'{name[:60]}'" for name in dict.fromkeys(names)]
    return ", ".join(quoted[:12]) + (f" and {len(quoted) - 12} more" if len(quoted) > 12 else "")
