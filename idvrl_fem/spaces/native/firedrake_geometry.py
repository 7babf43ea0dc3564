"""A Firedrake mesh as a `Geometry`, with its markers as names."""

from typing import Any, Self

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import WHOLE_BOUNDARY, Mesh
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.firedrake_space import firedrake_mesh, to_scipy
from idvrl_fem.spaces.native.geometry import degree_of
from idvrl_fem.spaces.native.ufl_geometry import UflGeometry

_PLEX_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]


class FiredrakeGeometry(UflGeometry):
    engine = "firedrake"

    def __init__(self, native: Any) -> None:
        cell = native.ufl_cell()
        names = [part.cellname for part in getattr(cell, "sub_cells", [cell])]
        super().__init__(native, names, degree_of(native.coordinates.ufl_element()))

    @classmethod
    def of_cells(cls, mesh: Mesh, cells: Ints) -> Self:
        is_hexahedron = cells.shape[1] == len(_PLEX_HEXAHEDRON)
        return cls(firedrake_mesh(mesh, cells[:, _PLEX_HEXAHEDRON] if is_hexahedron else cells))

    def bent(self, places: Floats) -> Self:
        space = fd.VectorFunctionSpace(self.native, "CG", 2, variant="equispaced")
        coordinates = fd.Function(space)
        coordinates.dat.data[self.nodes(2, True).raw] = places
        return type(self)(fd.Mesh(coordinates, comm=fd.COMM_SELF))

    def named_mesh(self) -> Mesh:
        found, test = self.simplices, fd.TestFunction(self.broken(0))
        regions: dict[str, Ints] = {
            str(it): np.flatnonzero(fd.assemble(test * fd.dx(it)).dat.data_ro[found.parents])
            for it in _markers(self.native, "Cell Sets")
        }
        return Mesh(found.points, found.cells, _boundaries(self), regions)

    def broken(self, degree: int) -> Any:
        family = "DG" if self.cell.is_simplex else "DQ"
        return fd.FunctionSpace(self.native, family, degree, variant="equispaced")

    def _reference_nodes(self, degree: int) -> Floats:
        return np.asarray(self.broken(degree).finat_element.dual_basis[1].points)

    def _places(self, degree: int) -> Floats:
        space = fd.VectorFunctionSpace(self.native, self.broken(degree).ufl_element())
        places = np.array(fd.Function(space).interpolate(self.native.coordinates).dat.data_ro)
        return places.reshape(-1, len(self.basis(degree).nodes), space.value_size)

    def _numbers(self, degree: int) -> Ints:
        space = fd.FunctionSpace(self.native, "CG", degree, variant="equispaced")
        numbers = fd.Function(space, val=np.arange(space.dim(), dtype=float))
        found = fd.Function(self.broken(degree)).interpolate(numbers).dat.data_ro
        return np.asarray(found.round(), dtype=int)

    def _across_facets(self, degree: int) -> tuple[Any, Any, Any]:
        space, measure = self.broken(degree), fd.dS_h + fd.dS_v if self.native.extruded else fd.dS
        return fd.TrialFunction(space), fd.TestFunction(space), measure

    def _by_cell(self, values: Floats) -> Any:
        return fd.Function(self.broken(0), val=values)

    def _matrix(self, form: Any) -> Sparse:
        return to_scipy(form)


def _markers(native: Any, label: str) -> list[int]:
    plex = native.topology_dm
    return sorted(map(int, plex.getLabelIdIS(label).indices)) if plex.hasLabel(label) else []


def _labelled(native: Any, label: str, value: int) -> Ints:
    plex = native.topology_dm
    if not plex.getStratumSize(label, value):
        return np.empty(0, dtype=int)
    return np.asarray(plex.getStratumIS(label, value).indices)


def _boundaries(geometry: FiredrakeGeometry) -> dict[str, Ints]:
    """A side is marked if the basis function of a node inside it has an integral there."""
    native, is_layered = geometry.native, geometry.native.extruded
    upright = fd.ds_v if is_layered else fd.ds
    outer = _labelled(native, "exterior_facets", 1)
    measures = {
        str(marker): upright(marker)
        for marker in _markers(native, "Face Sets")
        if np.isin(_labelled(native, "Face Sets", marker), outer).any()
    }
    if is_layered and not native.extruded_periodic:
        measures |= {"bottom": fd.ds_b, "top": fd.ds_t}
    degree = 3 if max(geometry.cell.factors) > 1 and geometry.cell.dimension == 3 else 2
    facets, cells, spans = geometry.sides()
    supports = geometry.basis(1).values(geometry.basis(degree).nodes) > 0
    bits = 2 ** np.arange(supports.shape[1])
    node_inside = np.zeros(2 * bits[-1], dtype=int)
    node_inside[supports @ bits] = np.arange(len(supports))
    test = fd.TestFunction(geometry.broken(degree))

    def marked(measure: Any) -> Ints:
        loads = np.abs(fd.assemble(test * measure).dat.data_ro).reshape(geometry.count, -1)
        return facets[loads[cells, node_inside[spans @ bits]] > 1e-9 * loads.max(axis=1)[cells]]

    found = {name: marked(measure) for name, measure in measures.items()}
    whole = np.vstack([marked(upright), *(found[it] for it in ("bottom", "top") if it in found)])
    if len(whole) != len(simplices.outer_facets(geometry.simplices.cells)[0]):
        found[WHOLE_BOUNDARY] = whole  # A periodic seam is no boundary.
    return {name: own for name, own in found.items() if len(own)}
