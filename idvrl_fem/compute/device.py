"""The torch backend, which keeps state, noise and solves on a GPU."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from scipy import sparse

from idvrl_fem.compute.backend import Operator, Solve
from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.normals import GOLDEN, MIXING, TILE
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse

# Substitution is sequential, so up to this size one dense product serves a GPU better.
DENSE_INVERSE_SIZE = 4096


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


def _shift_right(words: torch.Tensor, places: int) -> torch.Tensor:
    return (words >> places) & ((1 << 64 - places) - 1)  # torch only has the signed shift.


@contextmanager
def _full_precision() -> Iterator[None]:
    """The user may allow TF32 or bfloat16 for their network. Three digits would ruin a solve."""
    backends = (torch.backends.cuda, torch.backends.mkldnn)
    switches: list[Any] = [getattr(backend, "matmul", None) for backend in backends]
    # torch has one older switch for all, and from 2.9 on, one for each backend.
    each = [(it, it.fp32_precision) for it in switches if hasattr(it, "fp32_precision")]
    overall = "highest"
    with suppress(RuntimeError):  # It refuses to tell once the newer switches differ.
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for switch, precision in each:
            switch.fp32_precision = precision


class Device:
    library: Any = torch

    def __init__(self, dtype: Any, device: str | torch.device) -> None:
        self.dtype, self.device = np.dtype(dtype), torch.device(device)
        self._dtype = getattr(torch, self.dtype.name)

    def _csr(self, matrix: Sparse) -> torch.Tensor:
        matrix = sparse.csr_array(matrix).sorted_indices()
        structure = (
            torch.tensor(part, dtype=torch.int64) for part in (matrix.indptr, matrix.indices)
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                next(structure),
                next(structure),
                self.constant(matrix.data),
                matrix.shape,
                device=self.device,
                check_invariants=False,
            )

    def zeros(self, rows: int, columns: int) -> Batch:
        return torch.zeros(rows, columns, dtype=self._dtype, device=self.device)

    def constant(self, values: Floats) -> Batch:
        return torch.as_tensor(values, dtype=self._dtype, device=self.device)

    def to_numpy(self, batch: Batch) -> Floats:
        return np.asarray(batch.cpu().numpy())

    def operator(self, matrix: Sparse, offset: Floats | None = None) -> Operator:
        tensor = self._csr(matrix)
        shift = None if offset is None else self.constant(offset[:, None])

        def apply(x: Batch, out: Batch, add: bool = False) -> None:
            torch.addmm(out, tensor, x, beta=int(add), out=out)
            if shift is not None:
                out += shift

        return apply

    def solver(self, factors: Factors) -> Solve:
        if factors.size <= DENSE_INVERSE_SIZE:
            inverse = self.constant(factors.solve(np.eye(factors.size)))

            def multiply(right: Batch, out: Batch) -> None:
                with _full_precision():
                    torch.matmul(inverse, right, out=out)

            return multiply

        below, above, scales, orders = factors.triangles()
        lower, upper = (self._csr(sparse.eye_array(factors.size) - part) for part in (below, above))
        before, between = self.constant(scales[:, :, None])
        rows, columns = torch.as_tensor(orders, device=self.device)

        def substitute(right: Batch, out: Batch) -> None:
            # Its successor, torch.linalg.solve_triangular, takes no sparse matrices.
            forward = torch.triangular_solve(before * right[rows], lower, upper=False)[0]
            out[columns] = torch.triangular_solve(between * forward, upper, upper=True)[0]

        return substitute

    def column_dots(self, first: Batch, second: Batch) -> Batch:
        return (first * second).sum(dim=0)

    def normals(self, keys: Any, step: int, out: Batch) -> None:
        tiles = out.view(-1, 2, keys.size)
        numbers = step * len(tiles) + torch.arange(len(tiles), device=self.device)
        words = torch.as_tensor(keys.ravel().view(np.int64), device=self.device)
        words = words + numbers[:, None] * _signed(TILE * GOLDEN)
        for places, factor in MIXING:
            words = (words ^ _shift_right(words, places)) * _signed(factor)
        radius = torch.sqrt(-2 * torch.log((_shift_right(words, 33).float() + 0.5) * 2.0**-31))
        angle = words.to(torch.int32).float() * (math.pi * 2.0**-32)
        tiles[:, 0] = torch.where(words & (1 << 32) != 0, radius, -radius) * torch.cos(angle)
        tiles[:, 1] = radius * torch.sin(angle)

    def add_to_pairs(self, halves: Batch, out: Batch, sign: float) -> None:
        halves = halves[:, : out.shape[1] // 2]
        out[:, 0::2] += halves
        out[:, 1::2].add_(halves, alpha=sign)
