"""The backend that puts the CPU's operations on a tape."""

from typing import Any

import numpy as np

from idvrl_fem.compute import kernels, tracing
from idvrl_fem.compute.backend import Operator, Solve
from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.tracing import record, traceable
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse


class Recorder:
    library: Any = tracing.LIBRARY

    def __init__(self, host: Host) -> None:
        self.host, self.dtype = host, host.dtype

    def zeros(self, rows: int, columns: int) -> Batch:
        return tracing.zeros(self.host.zeros(rows, columns))

    def constant(self, values: Floats) -> Batch:
        return self.host.constant(values)

    def to_numpy(self, batch: Batch) -> Floats:
        return np.asarray(batch)

    def operator(self, matrix: Sparse, offset: Floats | None = None) -> Operator:
        return traceable(self.host.operator(matrix, offset))

    def solver(self, factors: Factors) -> Solve:
        return traceable(self.host.solver(factors))

    def column_dots(self, first: Batch, second: Batch) -> Batch:
        out = tracing.Traced(self.host.zeros(1, first.shape[1]))
        record(kernels.column_dots, first, second, out)
        return out[0]

    def normals(self, keys: Any, step: Any, out: Batch) -> None:
        fill, now = self.host.normals, step.now
        record(lambda own: fill(keys, now(), own), out)

    def add_to_pairs(self, halves: Batch, out: Batch, sign: float) -> None:
        record(kernels.add_to_pairs, halves, out, self.host.signs[sign])
