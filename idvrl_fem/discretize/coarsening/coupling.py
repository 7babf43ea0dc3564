"""Drive a coarse plant with a fine one's noise, so that it can serve as a control variate."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.plant.display import Display
from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.spaces.space import rows_at_nodes

_POINTS_AT_ONCE = 100_000


def interpolation(display: Display, points: Floats) -> Sparse:
    """From values at its nodes to those at the points, linear between them."""
    mesh = Mesh(display.nodes, display.cells)
    reach = 0.2 * float(np.median(mesh.cell_measures) ** (1 / mesh.dimension))
    parts = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
    found = (locate(mesh, it, reach) for it in parts)
    rows = [rows_at_nodes(weights, mesh.cells[cells], len(mesh.points)) for cells, weights in found]
    return sparse.vstack(rows, format="csr")


def _restricted_roots(fine: Plant, coarse: Plant) -> list[Sparse]:
    """For each channel, from the fine plant's normals to loads on the coarse unknowns."""
    values, roots = interpolation(coarse.display, fine.display.nodes), []
    each = sparse.block_diag([values] * len(fine.display.fields), format="csr")
    restriction = (each @ coarse.display.extension).T @ fine.display.extension
    for given, own in zip(fine.channels, coarse.channels, strict=True):
        is_tested = sparse.diags_array(1.0 * (abs(own.testing).sum(axis=1) > 0))
        roots.append(sparse.csr_array(is_tested @ restriction @ given.testing @ given.root))
    return roots


def _small_root(root: Sparse) -> Sparse:
    """With the same product S Sᵀ, and no more columns than rows: a Cholesky factor."""
    covariance = sparse.csr_array(root @ root.T)
    if not len(rows := np.flatnonzero(covariance.diagonal() > 0)):
        return root[:, :1]
    own = covariance[rows][:, rows] + sparse.diags_array(1e-12 * covariance.diagonal()[rows])
    lu = splu(own.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    factor = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(lu.U.diagonal().clip(min=0))))
    return sparse.csr_array(
        sparse.eye_array(root.shape[0], format="csr")[:, rows] @ factor[lu.perm_r]
    )


def _with_noise(plant: Plant, roots: Iterable[Sparse]) -> Plant:
    return replace(plant, channels=list(map(Channel.with_noise, plant.channels, roots)))


def shadowing(fine: Plant, coarse: Plant) -> Plant:
    """The coarse plant under the fine one's noise."""
    return coarse if np.isinf(fine.rho) else _with_noise(coarse, _restricted_roots(fine, coarse))


def shadows(fine: Plant, coarse: Plant) -> tuple[Plant, Plant]:
    """Two coarse plants of one law. The first takes the fine plant's normals, the second few."""
    if np.isinf(fine.rho):
        return coarse, coarse
    roots = _restricted_roots(fine, coarse)
    return _with_noise(coarse, roots), _with_noise(coarse, map(_small_root, roots))
