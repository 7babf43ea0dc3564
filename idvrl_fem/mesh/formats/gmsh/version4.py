"""Gmsh's formats 4.0 and 4.1, in which elements belong to entities, and those to groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from idvrl_fem.mesh.formats.gmsh.cells import cell_type
from idvrl_fem.mesh.formats.numbers import Cursor
from idvrl_fem.mesh.raw import Block, RawMesh, merged
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.limits import check_mesh_size

_Groups = dict[tuple[int, int], Ints]


@dataclass(frozen=True)
class Reader:
    """`size` is the type of counts. `is_first` means 4.0."""

    order: str | None
    size: str
    is_first: bool

    def read(self, sections: dict[str, list[bytes]]) -> RawMesh:
        """The blocks hold node numbers, and their groups are named by tag."""
        groups: _Groups = {}
        for name in ("Entities", "PartitionedEntities"):
            for section in sections[name]:
                groups |= self._entity_groups(Cursor(section, self.order), name != "Entities")
        nodes: list[tuple[Ints, Floats]] = [(np.empty(0, dtype=int), np.empty((0, 3)))]
        nodes += [part for section in sections["Nodes"] for part in self._nodes(section)]
        numbers, points = map(np.concatenate, zip(*nodes, strict=True))
        blocks = [part for section in sections["Elements"] for part in self._cells(section, groups)]
        highest = max((dimension for dimension, _ in groups), default=0)
        return RawMesh(points, blocks, numbers, geometry_dimension=highest)

    def _headers(self, cursor: Cursor, what: str) -> Iterator[tuple[int, int, int, int]]:
        """For each block, its entity's dimension and tag, its type, and its length."""
        block_count, total = cursor.take(2 if self.is_first else 4, self.size).tolist()[:2]
        check_mesh_size(**{what: total})
        for _ in range(block_count):
            first, second, kind = cursor.take(3, "i4").tolist()
            dimension, entity = (second, first) if self.is_first else (first, second)
            yield dimension, entity, kind, cursor.integer(self.size)

    def _nodes(self, section: bytes) -> Iterator[tuple[Ints, Floats]]:
        cursor = Cursor(section, self.order)
        for dimension, _, parametric, count in self._headers(cursor, "vertices"):
            width = 3 + (dimension if parametric else 0)
            if self.is_first:
                numbers, points = cursor.records(count, "i4", width)
            else:
                numbers = cursor.take(count, self.size)
                points = cursor.take(count * width, "f8").reshape(count, width)
            yield numbers, points[:, :3]

    def _cells(self, section: bytes, groups: _Groups) -> Iterator[Block]:
        cursor = Cursor(section, self.order)
        for dimension, entity, number, count in self._headers(cursor, "cells"):
            kind, width = cell_type(number)
            rows = cursor.take(count * (width + 1), "i4" if self.is_first else self.size)
            tags = groups.get((dimension, entity), ())
            named = merged((str(abs(tag)), np.arange(count)) for tag in tags)
            yield Block(kind, rows.reshape(count, width + 1)[:, 1:], named)

    def _entity_groups(self, cursor: Cursor, partitioned: bool) -> _Groups:
        """The physical tags of each geometric entity."""
        if partitioned:
            cursor.integer(self.size)
            cursor.take(2 * cursor.integer(self.size), "i4")
        groups = {}
        for dimension, count in enumerate(cursor.take(4, self.size).tolist()):
            for _ in range(count):
                entity, parent_dimension = cursor.integer(), dimension
                if partitioned:
                    parent_dimension = int(cursor.take(2, "i4")[0])
                    cursor.take(cursor.integer(self.size), "i4")
                cursor.take(6 if dimension or self.is_first else 3, "f8")
                tags = cursor.take(cursor.integer(self.size), "i4")
                # A cut between partitions inherits the tags of the body that it runs through.
                groups[dimension, entity] = tags if parent_dimension == dimension else tags[:0]
                if dimension:
                    cursor.take(cursor.integer(self.size), "i4")
        return groups
