"""Read a Firedrake user's mesh, forms, boundary conditions and functions into arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from idvrl_fem.arrays import Floats, Ints, Sparse
from idvrl_fem.errors import InputError
from idvrl_fem.limits import check_mesh_size
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.firedrake_space import FiredrakeSpace


def adopt(function_space: Any) -> FiredrakeSpace:
    native, element = function_space.mesh(), function_space.ufl_element()
    geometry = native.coordinates.ufl_element()
    if element.family() != "Lagrange" or element.degree() > 2 or function_space.value_shape:
        raise InputError(
            "the function space must be scalar P1 or P2 on intervals, triangles or tetrahedra"
        )
    if geometry.family() != "Lagrange" or geometry.degree() != 1 or native.comm.size > 1:
        raise InputError(
            "the mesh must be serial, with straight sides and continuous coordinates. For a "
            "periodic problem, use a plain mesh with boundaries=[Periodic()]"
        )
    points = np.array(native.coordinates.dat.data_ro, dtype=float)
    cells = np.array(native.coordinates.cell_node_map().values, dtype=int)
    check_mesh_size(len(points), len(cells))
    mesh = Mesh(points.reshape(len(points), -1), cells)
    return FiredrakeSpace(
        replace(mesh, boundaries=_marked(native, mesh)), element.degree(), function_space
    )


def _marked(native: Any, mesh: Mesh) -> dict[str, Ints]:
    vertices, outer = fd.FunctionSpace(native, "CG", 1), mesh.outer_facets
    found = {}
    for marker in native.exterior_facets.unique_markers:
        nodes = fd.DirichletBC(vertices, 0, int(marker)).nodes
        found[str(marker)] = outer[np.isin(outer, nodes).all(axis=1)]
    return {name: facets for name, facets in found.items() if len(facets)}


def nodal(space: FiredrakeSpace, expression: Any) -> Floats:
    values = space.coefficients(fd.Function(space.function_space).interpolate(expression))
    if not np.isfinite(values).all():
        raise InputError("an actuator or the start is not finite at every node")
    return values


def matrix_and_load(space: FiredrakeSpace, form: Any) -> tuple[Sparse, Floats]:
    arguments = form.arguments() if isinstance(form, fd.Form) else ()
    if len(arguments) != 2 or any(
        part.function_space() != space.function_space for part in arguments
    ):
        raise InputError(
            "the form must hold a TrialFunction and a TestFunction of the function space"
        )
    bilinear, linear = fd.system(form)
    load = np.zeros(space.size) if linear.empty() else space.coefficients(fd.assemble(linear))
    return space.matrix(bilinear).tocoo(), load


def fixed_values(space: FiredrakeSpace, conditions: Any) -> tuple[Ints, Floats]:
    values, nodes = fd.Function(space.function_space), np.empty(0, dtype=int)
    for condition in [conditions] if isinstance(conditions, fd.DirichletBC) else conditions or ():
        condition.apply(values)
        nodes = np.union1d(nodes, space.ours[condition.nodes])
    return nodes, space.coefficients(values)[nodes]
