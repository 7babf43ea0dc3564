"""DOLFINx's meshes, functions and forms as arrays.

We number a space's coefficients subspace by subspace, each as the cells first meet them. So two
spaces with the same element agree, and a mixed space is its subspaces in a row.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy import sparse

from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces.dolfinx_import import JIT, MPI, basix, dolfinx

_TABULATED_AT_ONCE = 5_000_000
_KEPT = 32


class Numbering(NamedTuple):
    """Our coefficient k is DOLFINx's `order[k]`. `cells` has our numbers of each cell's."""

    order: Ints
    cells: Ints


_numberings: dict[int, tuple[Any, Numbering]] = {}


def unmixed(element: Any) -> list[Any]:
    if not element.is_mixed:
        return [element]
    return [it for part in element.sub_elements for it in unmixed(part)]


def cell_dofs(space: Any) -> Ints:
    """In DOLFINx's own numbers."""
    blocks, size = np.asarray(space.dofmap.list, dtype=int), space.dofmap.bs
    return (size * blocks[..., None] + np.arange(size)).reshape(len(blocks), -1)


def numbering(space: Any) -> Numbering:
    if id(space) not in _numberings:
        dofs, parts = cell_dofs(space), []
        ends = np.cumsum([it.dim for it in unmixed(space.ufl_element())])
        for own in np.split(dofs, ends[:-1], axis=1):
            parts.append(own.ravel()[np.sort(np.unique(own, return_index=True)[1])])
        order = np.concatenate(parts)
        ours = np.empty(order.max() + 1, dtype=int)
        ours[order] = np.arange(len(order))
        if len(_numberings) >= _KEPT:
            del _numberings[next(iter(_numberings))]
        _numberings[id(space)] = space, Numbering(order, ours[dofs])  # It keeps the id taken.
    return _numberings[id(space)][1]


def flat(function: Any) -> Floats:
    return np.array(function.x.array[numbering(function.function_space).order], dtype=float)


def set_flat(function: Any, values: Floats) -> Any:
    function.x.array[numbering(function.function_space).order] = values
    return function


def compiled(form: Any) -> Any:
    return dolfinx.fem.form(form, jit_options=JIT)


def to_scipy(form: Any) -> Sparse:
    """It keeps the zeros of the pattern."""
    rows, columns = (numbering(it.ufl_function_space()).order for it in form.arguments())
    matrix = sparse.csr_array(dolfinx.fem.assemble_matrix(compiled(form)).to_scipy(), copy=True)
    return sparse.csr_array(matrix[rows][:, columns])


def expression_at(expression: Any, points: Floats) -> Any:
    """Compiled, for these points of the reference cell."""
    points = np.ascontiguousarray(points, dtype=float)
    return dolfinx.fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=JIT)


def to_points(expression: Any, space: Any, points: Floats) -> list[Sparse]:
    """For each component of an expression of the trial function, the matrix that evaluates it.

    Its rows are these points of the reference cell, in one cell after the other.
    """
    evaluate, (order, dofs) = expression_at(expression, points).eval, numbering(space)
    components = int(np.prod(expression.ufl_shape))
    size, blocks = len(points) * components * dofs.shape[1], []
    pieces = 1 + len(dofs) * size // _TABULATED_AT_ONCE
    for cells in np.array_split(np.arange(len(dofs), dtype=np.int32), pieces):
        values = evaluate(space.mesh, cells).reshape(len(cells), -1, dofs.shape[1])
        columns = np.broadcast_to(dofs[cells, None], values.shape).flatten()
        starts = np.arange(0, values.size + 1, dofs.shape[1])
        block = sparse.csr_array((values.ravel(), columns, starts), (len(starts) - 1, len(order)))
        block.eliminate_zeros()
        blocks.append(block)
    matrix = sparse.vstack(blocks, format="csr")
    return [matrix[k::components] for k in range(components)]


def lagrange(cell: str, degree: int, **more: Any) -> Any:
    """With equally spaced nodes."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, **more)


def dolfinx_mesh(points: Floats, cells: Ints, cell: str, degree: int = 1) -> Any:
    """`cells` has the nodes in Basix's order."""
    domain = ufl.Mesh(lagrange(cell, degree, shape=(points.shape[1],)))
    return dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, np.ascontiguousarray(cells, dtype=np.int64), x=points, e=domain
    )


def places_in_cells(native: Any, points: Floats) -> Floats:
    """Of these points of the reference cell, shaped (cells, points, coordinates)."""
    shape = native.ufl_domain().ufl_coordinate_element().basix_element
    nodes = native.geometry.x[native.geometry.dofmap][..., : native.geometry.dim]
    return np.asarray(shape.tabulate(0, np.ascontiguousarray(points))[0, ..., 0] @ nodes)


def sides_of(native: Any, facets: Ints) -> tuple[Ints, Ints]:
    """For each facet its first and last cell, and its number among the sides of each."""
    topology, dimension = native.topology, native.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    beside = topology.connectivity(dimension - 1, dimension)
    cells = beside.array[np.column_stack([beside.offsets[facets], beside.offsets[facets + 1] - 1])]
    own = topology.connectivity(dimension, dimension - 1)
    sides = own.array.reshape(len(own.offsets) - 1, -1)
    return cells.astype(int), (sides[cells] == facets[:, None, None]).argmax(axis=2)
