"""Find the coordinates that a mesh needs. Most files give three, whatever the mesh."""

import numpy as np

from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError


def spanned_axes(points: Floats, dimension: int) -> Bools:
    """The longest `dimension` axes, and any other along which there is more than round-off."""
    extent = np.ptp(points, axis=0)
    shortest_needed = np.sort(extent)[-dimension]
    # Files keep as few as six digits, of the largest coordinate or of this one.
    round_off = 1e-5 * (extent.max() + np.abs(points).max(axis=0) / 5)
    spanned = extent > np.minimum(round_off, 1e-3 * shortest_needed)
    return np.asarray(spanned & (extent > 1e-9 * extent.max()))


def drop_flat_axes(points: Floats, dimension: int, notes: list[str]) -> Floats:
    extent, spanned = np.ptp(points, axis=0), spanned_axes(points, dimension)
    if (count := int(spanned.sum())) < dimension:
        raise InputError(f"the {dimension}D cells are all flat: check the node coordinates")
    for axis in np.flatnonzero(~spanned & (extent > 1e-9 * extent.max())):
        notes.append(f"dropped {AXES[axis]}, which varies by only {extent[axis]:.1g}")
    if dimension == 1 < count:
        offsets = points - points[np.argmin(points[:, extent.argmax()])]
        along = np.linalg.norm(offsets, axis=1)
        if np.abs(np.cross(offsets, offsets[along.argmax()])).max() <= 1e-5 * along.max() ** 2:
            notes.append("the mesh is a slanted line: x is now the distance along it")
            return along[:, None]
    if not spanned[:count].all():
        kept = ", ".join(AXES[axis] for axis in np.flatnonzero(spanned))
        notes.append(f"the mesh spans only {kept}, now called {', '.join(AXES[:count])}")
    return points[:, spanned]
