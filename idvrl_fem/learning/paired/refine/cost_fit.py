"""The difference of a pair's state costs, as a function of their features.

For a cost zᵀQz + q_t·z, it is dᵀ(Q s + q_t), with the gap d = z₁ − z₀ and the sum s = z₁ + z₀.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.conjugate import conjugate_gradients
from idvrl_fem.learning.paired.refine.costs import QuadraticCost
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.runtime.arrays import Floats

_DESCENTS = 6


def _predicted(gaps: Floats, sums: Floats, form: Floats, slopes: Floats) -> Floats:
    pulls = sums @ form.astype(np.float32)
    pulls += slopes[:, None].astype(np.float32)
    return np.asarray(np.einsum("trf,trf->tr", gaps, pulls))


@dataclass
class CostFit:
    """Ridge regression on the last batches. `form` and `slopes` are Q and q_t, averaged over fits.

    q_t may depart from its mean over time by a prior variance, `variation`, that the data choose.
    """

    form: Floats = blank()
    slopes: Floats = blank()
    last_form: Floats = blank()
    last_slopes: Floats = blank()
    variation: float = 0.1
    gaps: Floats = blank()
    sums: Floats = blank()
    changes: Floats = blank()

    def fade(self, kept: float) -> None:
        """Give the stored batches less weight."""
        self.gaps, self.changes = (
            np.float32(math.sqrt(kept)) * part for part in (self.gaps, self.changes)
        )

    def near(self, course: Floats, response: Floats, units: Floats, size: float) -> QuadraticCost:
        """The mean features after each step, which the causes move by the `response`."""
        pulls = (self.slopes[: len(course)] + 2 * course @ self.form) @ response.T
        # Where the fit bends down, a plan would run away. Such an error counts by its size.
        bends, axes = np.linalg.eigh(self.form / np.outer(units, units))
        root = response * units @ axes * np.sqrt(2 * np.abs(bends))
        return QuadraticCost(pulls, (root @ root.T)[None], np.ones((len(course), 1)), size)

    def add(self, batch: Transitions, cost_gaps: Floats, steps: int, count: float) -> None:
        """The batch may end before the last of the `steps`. It averages over `count` batches."""
        sizes = [it + 1e-3 * it.max() + 1e-30 for it in (batch.gap_sizes, batch.swing_sizes)]
        weights = 1 / np.sqrt(sizes[0] * sizes[1])[:, None]
        gaps, sums, changes = (
            np.concatenate([it, np.zeros((steps - len(it), *it.shape[1:]))], dtype=np.float32)
            for it in (
                (batch.explored[1:] - batch.plain[1:]) * weights[..., None],
                batch.explored[1:] + batch.plain[1:],
                cost_gaps * weights,
            )
        )
        units, (_, rollouts, size) = batch.units, gaps.shape
        if not self.form.size:
            self.form = self.last_form = np.zeros((size, size))
            self.slopes = self.last_slopes = np.zeros((steps, size))
            self.gaps, self.sums, self.changes = gaps[:, :0], sums[:, :0], changes[:, :0]
        misses = changes - _predicted(gaps, sums, self.last_form, self.last_slopes)
        noise = min(
            np.square(misses).sum(dtype=float),
            np.square(changes).sum(dtype=float),
        )
        kept = min(max(constants.COST_SAMPLES // steps, 100), constants.COST_BATCHES * rollouts)
        self.gaps, self.sums, self.changes = (
            np.hstack([new, old[:, : max(0, kept - rollouts)]])[:, :kept]
            for new, old in ((gaps, self.gaps), (sums, self.sums), (changes, self.changes))
        )
        if not (changes.any() and gaps.any()):
            return
        self._solve(units, noise / np.count_nonzero(changes))
        share = min(1.0, kept / rollouts / count)
        self.form = self.form + share * (self.last_form - self.form)
        self.slopes = self.slopes + share * (self.last_slopes - self.slopes)

    def _solve(self, units: Floats, noise: float) -> None:
        """A few steps of conjugate gradients, from the last fit."""
        gaps, sums = (part * units.astype(np.float32) for part in (self.gaps, self.sums))
        size, weights = len(units), np.einsum("trf,trf->tr", gaps, gaps)
        weights /= weights.sum()
        centre = weights.ravel() @ sums.reshape(-1, size)
        sums -= centre
        flat_gaps, flat_sums = gaps.reshape(-1, size), sums.reshape(-1, size)
        weighted = flat_sums * np.sqrt(weights).reshape(-1, 1)
        of_gaps, of_sums = ((part.T @ part).astype(float) for part in (flat_gaps, weighted))

        # The priors: Q, or a steady q ten times over, might each explain all that is seen.
        slope_size = np.square(self.changes).sum(dtype=float) / of_gaps.trace()
        ridge = noise / slope_size + 1e-12 * of_gaps.trace()
        ridges = ridge * of_sums.trace(), ridge / 100, ridge / self.variation
        penalty = np.repeat(ridges, [size, 1, len(gaps)])[:, None]
        precondition = _Preconditioner(of_gaps, of_sums, weights.sum(axis=1), ridges)

        # The unknowns, in rows: Q, the mean of q at the centre, and each step's departure from it.
        def forward(x: Floats) -> Floats:
            return _predicted(gaps, sums, x[:size], x[size] + x[size + 1 :])

        def backward(misses: Floats) -> Floats:
            form = ((flat_gaps * misses.reshape(-1, 1)).T @ flat_sums).astype(float)
            slopes = (misses[:, None] @ gaps)[:, 0].astype(float)
            return np.vstack([(form + form.T) / 2, slopes.sum(axis=0), slopes])

        form = self.last_form / np.outer(units, units)
        slopes = self.last_slopes / units + form @ centre
        x = np.vstack([form, slopes.mean(axis=0), slopes - slopes.mean(axis=0)])
        residual = backward(self.changes - forward(x)) - penalty * x
        x += conjugate_gradients(
            lambda x: backward(forward(x)) + penalty * x, precondition, residual, _DESCENTS
        )

        form, departures = x[:size], x[size + 1 :]
        self.last_form = form * np.outer(units, units)
        self.last_slopes = (x[size] + departures - form @ centre) * units
        # MacKay's update: the mean square over the departures that the data determine.
        variance = np.square(departures).sum() / precondition.determined
        self.variation = max(float(variance / slope_size), 1e-8)


class _Preconditioner:
    """Solves the normal equations as if gaps and sums were independent, and alike at all steps."""

    def __init__(
        self, of_gaps: Floats, of_sums: Floats, shares: Floats, ridges: tuple[float, ...]
    ) -> None:
        if not np.isfinite([of_gaps.trace(), of_sums.trace(), *ridges]).all():
            raise np.linalg.LinAlgError("the samples overflow")
        unit = np.eye(len(of_gaps))
        damping = (math.sqrt(ridges[0] / of_gaps.trace() / (of_sums.trace() or 1.0)) + 1e-6) * unit
        damped = (part / (part.trace() or 1.0) + damping for part in (of_gaps, of_sums))
        self._basis = basis = linalg.eigh(*damped)[1]
        gap, total, own = (
            (basis * (part @ basis)).sum(axis=0) for part in (of_gaps, of_sums, unit)
        )
        products = np.outer(gap.clip(min=0), total.clip(min=0))
        self._for_form = (products + products.T) / 2 + ridges[0] * np.outer(own, own)
        sizes, self._axes = np.linalg.eigh(of_gaps)
        seen = np.append(1, shares)[:, None] * sizes.clip(min=1e-7 * sizes[-1])
        self._for_slopes = seen + np.repeat(ridges[1:], [1, len(shares)])[:, None]
        self.determined = float((seen / self._for_slopes)[1:].sum())

    def __call__(self, x: Floats) -> Floats:
        basis, axes, size = self._basis, self._axes, len(self._axes)
        form = basis @ (basis.T @ x[:size] @ basis / self._for_form) @ basis.T
        return np.vstack([form, (x[size:] @ axes / self._for_slopes) @ axes.T])
