"""Faults of a mesh that no repair could mend without guessing."""

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Bools, Floats, Ints
from idvrl_fem.runtime.errors import InputError


def place(points: Floats) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in points.mean(axis=0)) + ")"


def check_conforming(mesh: Mesh, on_cut: Bools, notes: list[str]) -> None:
    """Cells must meet face to face, from opposite sides, except at vertices `on_cut`."""
    facets = simplices.facets_of(mesh.cells).reshape(mesh.cells.size, -1)
    labels, first = simplices.label_rows(facets)
    counts = np.bincount(labels)
    crowded = place(mesh.points[facets[first[counts.argmax()]]])
    if mesh.dimension < mesh.coordinates:
        if counts.max() > 2:
            notes.append(f"the mesh branches near {crowded}, where {counts.max()} cells meet")
        return
    if counts.max() > 2:
        raise InputError(
            f"{counts.max()} cells share one side near {crowded}, so they overlap. Mesh that "
            "part again"
        )
    spokes = mesh.points[np.sort(facets, axis=1)] - mesh.points[mesh.cells.ravel()][:, None]
    folded = np.abs(np.bincount(labels, np.sign(np.linalg.det(spokes)))) == 2
    if folded.any():
        raise InputError(
            f"cells overlap near {place(mesh.points[facets[first[folded.argmax()]]])}: the mesh "
            "is folded over, or a cell lists its corners out of order. Mesh that part again"
        )
    alone = (counts[labels] == 1) & ~on_cut[facets].any(axis=1)
    if alone.any():
        _check_nothing_behind(mesh, facets[alone], mesh.cells.ravel()[alone])


def _check_nothing_behind(mesh: Mesh, outer: Ints, opposite: Ints) -> None:
    centres = mesh.points[outer].mean(axis=1)
    just_outside = centres + 1e-3 * (centres - mesh.points[opposite])
    covered = locate(mesh, just_outside, reach=1e-12 * float(mesh.extent.max())).cells >= 0
    if covered.any():
        raise InputError(
            f"cells touch or overlap without sharing nodes near {place(centres[covered][:1])}. "
            "Hanging nodes would act as a crack: join the parts before meshing (in Gmsh, with "
            "BooleanFragments or Coherence). If they are meant to be apart, give --join none"
        )
