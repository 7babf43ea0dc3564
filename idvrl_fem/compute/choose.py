"""Choose the precision and the linear solver."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from idvrl_fem.compute.backend import Backend, Solve
from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import padded
from idvrl_fem.compute.multigrid import has_multigrid, has_petsc, multigrid_solver, prolongations_of
from idvrl_fem.compute.ordering import Dissection
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import usable_memory
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
# Up to so many unknowns, by dimension, a factor is small for sure.
_SURELY_DIRECT = {1: np.inf, 2: 200_000, 3: 8000}
# A multigrid solve takes as long as a factor with so many times the matrix's entries.
_MULTIGRID_WORK = 130
# About a minute's factoring, and what an entry takes of the memory meanwhile.
_MOST_MULTIPLICATIONS, _BYTES_PER_ENTRY = 3e11, 60
# What float32 may lose in a step, of a uniform state and of a rough one. Only the first piles up.
_DIRECT_ERRORS, _ITERATIVE_ERRORS = (2e-5, 2e-5), (5e-5, 1e-3)


def is_symmetric(matrix: Sparse) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max())


class LinearSolver:
    """A matrix, with the method chosen for it. `factors` is None if that is iterative."""

    def __init__(self, matrix: Sparse, dimension: int, method: str) -> None:
        self._matrix = matrix
        self._definite = is_symmetric(matrix) and bool((matrix.diagonal() > 0).all())
        self._dissection: Dissection | None = None
        if method == "auto":
            method = "direct" if matrix.shape[0] <= _SURELY_DIRECT[dimension] else self._quickest()
        if method == "petsc" and not has_petsc():
            raise InputError(
                "--solver petsc needs petsc4py, which comes with Firedrake and DOLFINx"
            )
        if method == "multigrid" and not self._definite:
            raise InputError("--solver multigrid needs a symmetric equation. Use direct or petsc")
        self.method = method
        if matrix.shape[0] > _SURELY_DIRECT[dimension]:
            _log.info("Setting up the %s solver.", method)
        self.factors = Factors(matrix, self._dissection) if method == "direct" else None
        self._dissection = None

    def _quickest(self) -> str:
        """By the size that the factor would have."""
        most, self._dissection = usable_memory() / 2 / _BYTES_PER_ENTRY, Dissection(self._matrix)
        if can_cycle := self._definite and has_multigrid():
            most = min(most, _MULTIGRID_WORK * self._matrix.nnz)
        entries, multiplications = self._dissection.size(most)
        if entries <= most and multiplications <= _MOST_MULTIPLICATIONS:
            return "direct"
        return "multigrid" if can_cycle else "petsc" if has_petsc() else "direct"

    @cached_property
    def _prolongations(self) -> list[Sparse]:
        return prolongations_of(self._matrix)

    def on(self, backend: Backend) -> Solve:
        """For the time loop, whose precision is settled."""
        solve = self._on(backend)
        if self.factors is not None:
            self.factors.spare_memory()
        return solve

    def _on(self, backend: Backend) -> Solve:
        tolerance = 1e-4 if backend.dtype == np.float32 else 1e-10
        if self.factors is not None:
            return backend.solver(self.factors)
        if self.method == "multigrid":
            return multigrid_solver(self._matrix, self._prolongations, backend, tolerance)
        from idvrl_fem.compute.petsc import krylov_solver

        return krylov_solver(self._matrix, backend, self._definite, tolerance / 100)

    def single_precision_suffices(
        self, rate: Sparse, evolving: Any, is_flow: bool, drift: float = np.inf
    ) -> bool:
        """Whether float32 holds the matrices, and takes a trial step as float64 does.

        It may lose at most the share `drift` of a uniform state.
        """
        sizes = np.abs(
            np.concatenate([self._matrix.diagonal()[evolving], rate.diagonal()[evolving]])
        )
        if sizes.min() < 1e-22 or sizes.max() > 1e22:
            return False
        trial = np.column_stack([evolving, np.random.default_rng(0).normal(size=len(evolving))])
        single, double = (self.solved(rate @ trial, dtype)[evolving] for dtype in ("f4", "f8"))
        allowed = np.array(_ITERATIVE_ERRORS if self.factors is None else _DIRECT_ERRORS)
        allowed[0] = (
            min(allowed[0], drift) + is_flow
        )  # A uniform velocity is no flow, and little is left of it.
        errors = np.linalg.norm(single - double, axis=0)
        return bool((errors <= allowed * np.linalg.norm(double, axis=0)).all())

    def solved(self, columns: Floats, dtype: str = "f8") -> Floats:
        """For set-up work."""
        if self.factors is not None and dtype == "f8":
            return self.factors.solve(columns)
        host, (size, count) = Host(dtype), columns.shape
        right, solution = (host.zeros(size, padded(count)) for _ in range(2))
        right[:, :count] = columns
        self._on(host)(right, solution)
        return np.asarray(solution[:, :count])


def make_backend(
    precision: str, suffices: Callable[[], bool], device: str, threads: int
) -> Backend:
    """`device` is "host" for NumPy, or the name of a torch device."""
    if precision == "auto":
        precision = "float32" if suffices() else "float64"
    if device == "host":
        return Host(precision, threads)
    from idvrl_fem.compute.device import Device

    return Device(precision, device)
