"""Meshes whose nodes and elements have numbers of their own, which sets refer to."""

from collections.abc import Mapping

import numpy as np

from idvrl_fem.mesh.raw import Block, NodeNumbers, RawMesh, merged
from idvrl_fem.runtime.arrays import Floats, Ints


def numbered_mesh(
    numbers: Ints,
    points: Floats,
    cells: list[tuple[str, Ints, Ints]],
    element_sets: Mapping[str, Ints],
    node_sets: Mapping[str, Ints],
) -> RawMesh:
    """Each of `cells` is a kind, the elements' numbers, and their nodes' numbers."""
    lookup, blocks = NodeNumbers(numbers), []
    for kind, labels, nodes in cells:
        found = ((name, np.flatnonzero(np.isin(labels, it))) for name, it in element_sets.items())
        groups = merged((name, rows) for name, rows in found if len(rows))
        blocks.append(Block(kind, lookup.rows(nodes), groups))
    node_groups = {
        name: lookup.rows(np.intersect1d(members, numbers)) for name, members in node_sets.items()
    }
    return RawMesh(points, blocks, numbers, node_groups, names=list(element_sets))
