"""The plant's linear response, by ridge regression on paired rollouts."""

from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.policy.memory import Memory
from idvrl_fem.runtime.arrays import Floats


class Transitions:
    """A row holds a step's causes, the features and the controls, and then its effects.

    Those are the next features and any errors. `gaps` are the differences of the rows within
    pairs, which are free of the plant's noise. `swings` are the rows less their step's mean, which
    show what that noise does. Both are weighted so that each step counts alike.
    """

    def __init__(self, paired: PairedRollouts, memory: Memory, components: int | None = None):
        sides = paired.plain, paired.explored
        seen = [it.components[..., :components] for it in sides]
        self.plain, self.explored = (
            memory.features(own, it.controls) for own, it in zip(seen, sides, strict=True)
        )
        self.units = memory.units(seen[1], paired.explored.controls)
        self.size, actuators = len(self.units), paired.normals.shape[2]
        self.causes, self._known = (
            self.size + actuators,
            memory.response(seen[0].shape[2], actuators),
        )
        self.rows, explored = (
            np.dstack([features[:-1], it.controls, features[1:], it.errors])
            for features, it in zip((self.plain, self.explored), sides, strict=True)
        )
        self.means = self.rows.mean(axis=1, dtype=float)
        gaps, swings = explored - self.rows, self.rows - self.means[:, None].astype(np.float32)
        of_gaps, of_swings = self._squares(gaps), self._squares(swings)
        self.gap_sizes = of_gaps.typical
        self.swing_sizes = of_gaps.typical + of_swings.typical
        self.gaps = gaps * _weights(self.gap_sizes, of_gaps.own)
        self.swings = swings * _weights(self.swing_sizes, of_swings.own)

    def _squares(self, rows: Floats) -> "_Squares":
        before, after = (
            np.square(rows[..., first : first + self.size]) @ self.units**2
            for first in (0, self.causes)
        )
        return _Squares(before, np.median(after, axis=1))

    def moments(self, rows: Floats) -> Floats:
        """The mean product of each cause with each column."""
        flat = rows.reshape(-1, rows.shape[-1])
        return np.asarray(flat[:, : self.causes].T @ flat / max(1, len(flat)))

    def solved(self, moments: Floats, ridge: float, is_change: bool = False) -> Floats:
        """From causes to effects, for each of the `moments`. The memory's response is known."""
        size, causes, squares = self.size, self.causes, self.units**2
        spreads = np.diagonal(moments, axis1=-2, axis2=-1).reshape(-1, causes).mean(axis=0)
        scales = np.append(np.mean(spreads[:size] * squares) / squares, 1e-3 * spreads[size:])
        normal = moments[..., :causes] + np.diag(ridge * scales + 1e-100)
        response = np.linalg.solve(normal, moments[..., causes:])
        response[..., size - self._known.shape[1] : size] = 0 if is_change else self._known
        return np.asarray(response)

    def by_span(self, common: Floats) -> Floats:
        """The features' response in each span of time, drawn to the `common` one where in doubt."""
        causes, common = self.causes, common[:, : self.size]
        length = max(constants.SPAN, causes // constants.CAUSES_FOR_A_STEP)
        count = int(np.clip(len(self.gaps) // length, 1, constants.MOST_SPANS))

        def moments(rows: Floats) -> Floats:
            spans = np.array_split(rows[..., : causes + self.size], count)
            return np.array([*map(self.moments, spans)])

        both = moments(self.gaps) + constants.SWING_WEIGHT * moments(self.swings)
        both[..., causes:] -= both[..., :causes] @ common
        return common + self.solved(both, constants.LOCAL_RIDGE, is_change=True)


class _Squares(NamedTuple):
    """Of the features: each sample's before its step, and each step's median after it."""

    own: Floats
    typical: Floats


def _weights(typical: Floats, own: Floats) -> Floats:
    sizes = np.maximum(typical[:, None] + 1e-6 * typical.max() + 1e-60, own / constants.OUTLIER)
    return np.asarray(1 / np.sqrt(sizes[..., None]))
