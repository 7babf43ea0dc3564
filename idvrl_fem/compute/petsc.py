"""PETSc's Krylov solvers with algebraic multigrid, through petsc4py."""

from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend, Solve
from idvrl_fem.runtime.arrays import Batch, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.launchers import mpi_on_its_own

with mpi_on_its_own():
    from petsc4py import PETSc


def _krylov(matrix: Sparse, method: str) -> Any:
    matrix = sparse.csr_array(matrix).sorted_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    krylov = PETSc.KSP().create(PETSc.COMM_SELF)
    krylov.setOperators(PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF))
    krylov.setType(method)
    krylov.getPC().setType("gamg")
    krylov.setUp()
    return krylov


def prolongations(matrix: Sparse) -> list[Sparse]:
    """GAMG's grid transfers, the finest first."""
    krylov = _krylov(matrix, "cg")
    multigrid = krylov.getPC()
    transfers = map(multigrid.getMGInterpolation, range(multigrid.getMGLevels() - 1, 0, -1))
    return [sparse.csr_array(step.getValuesCSR()[::-1], step.getSize()) for step in transfers]


def krylov_solver(matrix: Sparse, backend: Backend, symmetric: bool, tolerance: float) -> Solve:
    """One KSP solve for each rollout, on the CPU."""
    krylov = _krylov(matrix, "cg" if symmetric else "gmres")
    krylov.setTolerances(rtol=tolerance, max_it=500)
    solution, load = krylov.getOperators()[0].createVecs()

    def solve(right: Batch, out: Batch) -> None:
        columns = np.array(backend.to_numpy(right).T, dtype=float, order="C")
        for column in columns:
            if np.isfinite(column).all():  # A rollout that blew up stays as it is.
                load.array[:] = column
                krylov.solve(load, solution)
                if krylov.getConvergedReason() < 0:
                    raise InputError("PETSc's solver did not converge. Use --solver direct")
                column[:] = solution.array_r
        out[:] = backend.constant(columns.T)

    return solve
