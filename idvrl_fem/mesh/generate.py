"""Regular meshes of intervals, rectangles and boxes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size


def lattice(lower: Floats, extent: Floats, shape: Sequence[int]) -> Floats:
    """Evenly spaced points that include both ends. The last axis varies fastest."""
    axes = [np.linspace(0, 1, count) if count > 1 else np.array([0.5]) for count in shape]
    fractions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
    return lower + extent * fractions


def box(
    *, size: Sequence[float], points: int | Sequence[int], origin: Sequence[float] | None = None
) -> Mesh:
    """The box from `origin`, by default 0, with `points` along each axis, both ends included.

    Its sides are called `xmin`, `xmax`, `ymin` and so on. Finite differences need such a mesh.
    """
    dimension = len(size)
    shape = tuple(np.repeat(points, 1 if np.ndim(points) else dimension).tolist())
    if not 1 <= dimension <= 3 or not all(0 < length < math.inf for length in size):
        raise InputError(f"a box needs one to three positive lengths, not {list(size)}")
    if len(shape) != dimension or min(shape) < 2:
        raise InputError(f"a box needs at least 2 points on each of its axes, not {points}")
    lower = np.zeros(dimension) if origin is None else np.array(origin, dtype=float, ndmin=1)
    if lower.shape != (dimension,) or not np.isfinite(lower).all():
        raise InputError(f"a box's origin needs {dimension} number(s), as its size has")
    if (np.abs(lower) * shape > 1e10 * np.array(size)).any():
        raise InputError("the box is too far from zero to tell its points apart. Move its origin")
    check_mesh_size(
        math.prod(shape), math.factorial(dimension) * math.prod(count - 1 for count in shape)
    )
    index = np.arange(math.prod(shape)).reshape(shape)
    first_corners = index[(slice(-1),) * dimension].ravel()
    strides = [stride // index.itemsize for stride in index.strides]
    # Kuhn's subdivision: one simplex for each order of the axes.
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    cells = (first_corners[:, None, None] + paths).reshape(-1, dimension + 1)
    vertices = lattice(lower, np.array(size, dtype=float), shape)
    return Mesh(vertices, cells, grid=shape)


def box_like(mesh: Mesh, points: int | Sequence[int]) -> Mesh:
    found = box(size=mesh.extent.tolist(), points=points, origin=mesh.lower.tolist())
    return replace(found, origin=mesh.origin, unit=mesh.unit)
