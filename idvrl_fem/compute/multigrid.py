"""Conjugate gradients with an algebraic multigrid V-cycle, for all rollouts at once.

PETSc's GAMG builds the hierarchy, or PyAMG where petsc4py is absent. Both would solve for one
rollout at a time, so the cycle itself runs on our batched products.
"""

import importlib.util
from functools import lru_cache

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend, Solve
from idvrl_fem.compute.factors import Factors
from idvrl_fem.runtime.arrays import Batch, Sparse
from idvrl_fem.runtime.errors import InputError

_MAX_ITERATIONS = 500


def has_petsc() -> bool:
    return importlib.util.find_spec("petsc4py") is not None


def has_multigrid() -> bool:
    return has_petsc() or importlib.util.find_spec("pyamg") is not None


def prolongations_of(matrix: Sparse) -> list[Sparse]:
    matrix = sparse.csr_array(matrix).sorted_indices()
    if has_petsc():
        from idvrl_fem.compute import petsc

        return petsc.prolongations(matrix)
    if not has_multigrid():
        raise InputError("multigrid needs PyAMG: pip install pyamg. Or give --solver direct")
    import pyamg

    structure = (matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    # The default weighting estimates an eigenvalue from an unseeded random vector.
    hierarchy = pyamg.smoothed_aggregation_solver(
        sparse.csr_array((matrix.data, *structure)),
        smooth=("jacobi", {"weighting": "local"}),
        max_coarse=500,
    )
    return [sparse.csr_array(level.P) for level in hierarchy.levels[:-1]]


def _v_cycle(matrix: Sparse, prolongations: list[Sparse], backend: Backend) -> Solve:
    if not prolongations:
        return backend.solver(Factors(matrix))
    finer, *coarser = prolongations
    size, coarse_size = finer.shape
    # Jacobi with row sums converges for any positive definite matrix if the weight is below 2.
    jacobi = sparse.diags_array(1.7 / abs(matrix).sum(axis=1))
    identity = sparse.eye_array(size)
    smooth = backend.operator(jacobi)
    leftover = backend.operator(identity - matrix @ jacobi)
    smooth_again = backend.operator(identity - jacobi @ matrix)
    restrict, prolong = backend.operator(finer.T), backend.operator(finer)
    solve_coarse = _v_cycle(finer.T @ matrix @ finer, coarser, backend)
    workspace = lru_cache(1)(
        lambda width: [backend.zeros(rows, width) for rows in (size, coarse_size, coarse_size)]
    )

    def cycle(right: Batch, out: Batch) -> None:
        fine, coarse_right, correction = workspace(right.shape[1])
        leftover(right, fine)
        restrict(fine, coarse_right)
        solve_coarse(coarse_right, correction)
        smooth(right, out)
        fine[:] = out
        prolong(correction, fine, True)
        smooth_again(fine, out, True)

    return cycle


def multigrid_solver(
    matrix: Sparse, prolongations: list[Sparse], backend: Backend, tolerance: float
) -> Solve:
    """For a symmetric positive definite matrix."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    precondition = _v_cycle(matrix, prolongations, backend)
    multiply, subtract = backend.operator(matrix), backend.operator(-matrix)
    workspace = lru_cache(1)(
        lambda width: [backend.zeros(matrix.shape[0], width) for _ in range(3)]
    )
    dots, tiny = backend.column_dots, float(np.finfo(backend.dtype).tiny)

    def solve(right: Batch, out: Batch) -> None:
        residual, direction, scratch = workspace(right.shape[1])
        residual[:] = right
        subtract(out, residual, True)
        precondition(residual, direction)
        error = dots(residual, direction)
        # Relative to the step's change, so that a large mean temperature cannot hide the error.
        enough = tolerance**2 * error
        for _ in range(_MAX_ITERATIONS):
            if not (error > enough).any():  # False for a rollout that blew up.
                return
            multiply(direction, scratch)
            length = error / (dots(direction, scratch) + tiny)
            scratch *= length
            residual -= scratch
            backend.library.multiply(direction, length, out=scratch)
            out += scratch
            precondition(residual, scratch)
            previous, error = error, dots(residual, scratch)
            direction *= error / (previous + tiny)
            direction += scratch
        raise InputError("the multigrid solver did not converge. Use --solver direct")

    return solve
