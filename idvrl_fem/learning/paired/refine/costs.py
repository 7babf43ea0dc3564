"""The state cost near a batch's mean course: from revealed errors, or a fitted quadratic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats


class Expansion(NamedTuple):
    """Step t's cost has the slope `pulls[t]` in [z, u].

    Its curvature is Σ factors[t, k] forms[k], plus `bends[t]` along the columns of `edges`.
    """

    pulls: Floats
    forms: Floats
    factors: Floats
    edges: Floats
    bends: Floats


@dataclass(frozen=True)
class QuadraticCost:
    """Step t's has the slope `pulls[t]` in [z, u], and the curvature Σ factors[t, k] forms[k].

    Here and below, a `course` is the mean's departure in [z, u], and `size` is the objective's.
    """

    pulls: Floats
    forms: Floats
    factors: Floats
    size: float
    is_quadratic = True

    def expand(self, course: Floats) -> Expansion:
        pulls = self.pulls + np.einsum("tk,kti->ti", self.factors, course @ self.forms)
        return Expansion(pulls, self.forms, self.factors, self.pulls.T[:, :0], self.pulls[:, :0])

    def value(self, course: Floats) -> float:
        return self.size + float(((self.pulls + self.expand(course).pulls) * course).sum()) / 2


@dataclass(frozen=True)
class ErrorCost:
    """`response` takes [z, u] to the errors. `samples` are those of the batch, at each step."""

    blocks: Sequence[ErrorBlock]
    response: Floats
    samples: Floats
    size: float

    @property
    def is_quadratic(self) -> bool:
        return not any(is_limit for *_, is_limit in self.blocks)

    @cached_property
    def _means(self) -> Floats:
        return np.asarray(self.samples.mean(axis=1, dtype=float))

    def _by_block(self, course: Floats) -> Iterator[tuple[ErrorBlock, slice, Floats]]:
        """With its rows and errors: their mean, or for a limit those of a few rollouts."""
        shifts, last = course @ self.response, 0
        for weights, shares, is_limit in self.blocks:
            rows = slice(last, last := last + len(weights))
            if is_limit:
                errors = self.samples[:, :16, rows] + shifts[:, None, rows].astype(np.float32)
            else:
                errors = self._means[:, rows] + shifts[:, rows]
            yield (weights, shares[: len(course), None], is_limit), rows, errors

    def value(self, course: Floats) -> float:
        total = 0.0
        for (weights, shares, is_limit), _, errors in self._by_block(course):
            if is_limit:
                beyond = errors.max(axis=2).clip(min=0)
                total += weights[0, 0] * (shares * beyond**2).mean(axis=1).sum()
            else:
                total += (shares * (errors @ weights) * errors).sum()
        return total

    def expand(self, course: Floats) -> Expansion:
        """A limit bends the cost where it is passed, or is near by the measure of the `size`."""
        slopes, bends = np.zeros((2, len(course), self.response.shape[1]))
        forms, factors = [], []
        for (weights, shares, is_limit), rows, errors in self._by_block(course):
            if not is_limit:
                slopes[:, rows] = 2 * shares * (errors @ weights)
                forms.append(2 * self.response[:, rows] @ weights @ self.response[:, rows].T)
                factors.append(shares)
                continue
            # Smooth stand-ins for the largest error, and for its positive part.
            scale, worst = weights[0, 0] * shares, errors.max(axis=2, keepdims=True)
            width = float(np.sqrt(constants.SMOOTHING * self.size / scale.sum())) + 1e-30
            closeness = np.exp((errors - worst) / width)
            closeness /= closeness.sum(axis=2, keepdims=True)
            slopes[:, rows] = 2 * scale * (closeness * worst.clip(min=0)).mean(axis=1)
            near = (closeness * np.exp(worst.clip(max=0) / width)).mean(axis=1)
            bends[:, rows] = 2 * scale * near * (near > 1e-4)
        shape = len(forms), len(self.response), len(self.response)
        squares = np.reshape(forms, shape), np.reshape(factors, (-1, len(course))).T
        return Expansion(slopes @ self.response.T, *squares, self.response, bends)
