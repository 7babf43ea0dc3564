"""Groups from arrays of whole numbers on the cells, for formats that have no names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from idvrl_fem.mesh.raw import Block, rows_by_value, some

# The most trusted first.
_LIKELY = ("physical", "cellentityids", "region", "material", "mat", "ref", "tag", "marker")
_ALSO_LIKELY = re.compile(r"boundary|subdomain|label|zone|attribute|id$", re.IGNORECASE)
_NOT_TAGS = re.compile(
    r"vtk|gmsh:(geometrical|bounding)|global|original|pedigree|^(red|green|blue|alpha)$",
    re.IGNORECASE,
)
_MAX_GROUPS = 1000


def _rank(name: str) -> int:
    likely = (place for place, word in enumerate(_LIKELY) if word in name.lower())
    return next(likely, len(_LIKELY))


def group_by_tags(blocks: list[Block], arrays: Mapping[str, Sequence[Any]]) -> list[str]:
    """Add groups to the blocks, and return notes. An array has one part, or None, for each block.

    In each dimension, the likeliest array gives names such as `3`, and the others `array.3`.
    """
    named, too_many = set(), []
    for name in sorted(arrays, key=_rank):
        for dimension in {block.dimension for block in blocks}:
            tagged = [
                (block, np.ravel(part))
                for block, part in zip(blocks, arrays[name], strict=True)
                if block.dimension == dimension and np.size(part) == len(block.nodes) > 0
                if part is not None
            ]
            if not tagged or not _are_tags(name, np.concatenate([part for _, part in tagged])):
                continue
            if len(np.unique(np.concatenate([part for _, part in tagged]))) > _MAX_GROUPS:
                too_many.append(name)
                continue
            prefix = f"{name}." if dimension in named else ""
            named.add(dimension)
            for block, part in tagged:
                rows = rows_by_value(part.astype(int))
                block.groups |= {f"{prefix}{tag}": members for tag, members in rows.items()}
    if not too_many:
        return []
    return [f"took no groups from {some(too_many)}, with more than {_MAX_GROUPS:,} values"]


def _are_tags(name: str, values: Any) -> bool:
    if _NOT_TAGS.search(name) or values.dtype.kind not in "iuf" or not values.any():
        return False
    is_likely = _rank(name) < len(_LIKELY) or bool(_ALSO_LIKELY.search(name))
    return values.dtype.kind != "f" or (is_likely and bool((values % 1 == 0).all()))
