"""A Firedrake mesh's markers, as the names of a `Mesh`."""

from typing import Any

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import WHOLE_BOUNDARY, Mesh
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.native.geometry import Geometry


def named_mesh(geometry: Geometry) -> Mesh:
    found = geometry.simplices
    test = fd.TestFunction(geometry.broken(0))
    regions: dict[str, Ints] = {
        str(marker): np.flatnonzero(fd.assemble(test * fd.dx(marker)).dat.data_ro[found.parents])
        for marker in _markers(geometry.native, "Cell Sets")
    }
    return Mesh(found.points, found.cells, _boundaries(geometry), regions)


def _markers(native: Any, label: str) -> list[int]:
    plex = native.topology_dm
    return sorted(map(int, plex.getLabelIdIS(label).indices)) if plex.hasLabel(label) else []


def _labelled(native: Any, label: str, value: int) -> Ints:
    plex = native.topology_dm
    if not plex.getStratumSize(label, value):
        return np.empty(0, dtype=int)
    return np.asarray(plex.getStratumIS(label, value).indices)


def _boundaries(geometry: Geometry) -> dict[str, Ints]:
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
