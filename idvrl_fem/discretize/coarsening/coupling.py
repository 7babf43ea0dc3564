"""Drive a coarse plant with a fine one's noise, so that it can serve as a control variate."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Sparse
from idvrl_fem.spaces.space import rows_at_nodes

_POINTS_AT_ONCE = 100_000


def _restriction(fine: Plant, coarse: Plant) -> Sparse:
    """From loads on the fine unknowns to loads on the coarse ones."""
    mesh, nodes = Mesh(coarse.display.nodes, coarse.display.cells), fine.display.nodes
    reach = 0.2 * float(np.median(mesh.cell_measures) ** (1 / mesh.dimension))
    found = (
        locate(mesh, it, reach) for it in np.array_split(nodes, -(-len(nodes) // _POINTS_AT_ONCE))
    )
    values = sparse.vstack(
        [rows_at_nodes(weights, mesh.cells[cells], len(mesh.points)) for cells, weights in found]
    )
    each = sparse.block_diag([values] * len(fine.display.fields), format="csr")
    return sparse.csr_array((each @ coarse.display.extension).T @ fine.display.extension)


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


def _with_noise(channel: Channel, root: Sparse) -> Channel:
    """`root` gives the noise as a load on the unknowns. The controls act as before."""
    (size, normals), entries = root.shape, channel.mass.shape[0]
    return replace(
        channel,
        mass=sparse.block_diag([channel.mass, sparse.csr_array((size, size))], format="csr"),
        root=sparse.vstack([sparse.csr_array((entries, normals)), root], format="csr"),
        profiles=sparse.hstack(
            [channel.profiles, sparse.csr_array((channel.profiles.shape[0], size))], format="csr"
        ),
        testing=sparse.hstack([channel.testing, sparse.eye_array(size)], format="csr"),
    )


def shadows(fine: Plant, coarse: Plant) -> tuple[Plant, Plant]:
    """Two coarse plants of one law. The first takes the fine plant's normals, the second few."""
    if np.isinf(fine.rho):
        return coarse, coarse
    restriction, roots = _restriction(fine, coarse), []
    for given, own in zip(fine.channels, coarse.channels, strict=True):
        is_tested = sparse.diags_array(1.0 * (abs(own.testing).sum(axis=1) > 0))
        roots.append(sparse.csr_array(is_tested @ restriction @ given.testing @ given.root))
    first, second = (
        replace(coarse, channels=list(map(_with_noise, coarse.channels, it)))
        for it in (roots, map(_small_root, roots))
    )
    return first, second
