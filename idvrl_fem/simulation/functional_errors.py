"""A quadratic functional as a sum of squared errors, for a learner that wants to fit them.

With the Hessian H and the gradient g, the cost is ½ gᵀ H⁺ g and a constant. On many unknowns, only
its part along some smooth shapes is kept.
"""

from dataclasses import replace

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats, Ints

MOST_VALUES, _MOST_UNKNOWNS = 256, 20_000
_NEGLIGIBLE = 1e-9


def patches(places: Floats, count: int) -> list[Ints]:
    """Groups of neighbours, from cuts through the middle of the longest side."""
    groups: list[Ints] = [np.arange(len(places))]
    while len(groups) < min(count, len(places)):
        widest = groups.pop(int(np.argmax([len(it) for it in groups])))
        order = np.argsort(places[widest, np.ptp(places[widest], axis=0).argmax()], kind="stable")
        groups += np.array_split(widest[order], 2)
    return groups


def _shapes(plant: Plant, used: Ints) -> Floats:
    """Bumps in each field, where the cost reads it. They are columns on those unknowns."""
    display = plant.display
    reads = (abs(display.extension[:, used]).sum(axis=1) > 0).reshape(len(display.fields), -1)
    columns = []
    for field in np.flatnonzero(reads.any(axis=1)):
        places = display.nodes[reads[field]]
        for group in patches(places, MOST_VALUES // 2 // reads.any(axis=1).sum() + 1):
            squares = np.square(display.nodes - places[group].mean(axis=0)).sum(axis=1)
            width = max(squares[reads[field]][group].max(), np.partition(squares, 1)[1]) or 1.0
            columns.append(np.zeros(reads.shape))
            columns[-1][field] = np.exp(-squares / width / 2)
    values = np.reshape(columns, (len(columns), -1)).T
    return np.asarray(display.unknowns_of(values + display.fixed[:, None])[used])


class FunctionalErrors:
    """`blocks` is empty if the functional is no such sum."""

    def __init__(self, plant: Plant, backend: Backend) -> None:
        functional, self._time_step = plant.cost.functional, plant.time_step
        self.blocks: list[tuple[Floats, bool]] = []
        if not functional or functional.hessian is None or functional.gradient is None:
            return
        self._used = used = np.flatnonzero(abs(functional.hessian).sum(axis=1))
        if not 0 < len(used) <= _MOST_UNKNOWNS:
            return
        self._gradient = functional.gradient(backend)
        shapes = np.eye(len(used)) if len(used) <= MOST_VALUES else _shapes(plant, used)
        sizes, axes = np.linalg.eigh(shapes.T @ (functional.hessian[used][:, used] @ shapes))
        is_kept = sizes > _NEGLIGIBLE * np.abs(sizes).max()
        self._reading = (shapes @ axes[:, is_kept] / np.sqrt(sizes[is_kept])).T
        # A term that is linear where none is quadratic has no least value.
        slope = functional.slope(plant.time_step) if functional.slope else np.zeros(plant.size)
        left = np.append(np.delete(slope, used), slope[used] @ shapes @ axes[:, ~is_kept])
        is_square = np.abs(left).max(initial=0) <= 1e-3 * np.abs(slope).max()
        if is_square and sizes.min() > -_NEGLIGIBLE * sizes.max():
            self.blocks = [(plant.time_step / 2 * np.eye(is_kept.sum()), False)]

    def __call__(self, state: Batch, context: StepContext) -> list[Floats]:
        at_end = replace(context, t=context.t + self._time_step)
        return [self._reading @ self._gradient(state, at_end)[self._used]]
