"""How well the data fix each parameter, from the model's derivatives at the fit."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from idvrl_fem.fitting.residuals import Samples
from idvrl_fem.fitting.search import Scales, Solution
from idvrl_fem.runtime.arrays import Bools, Floats

NINETY_FIVE = 1.96
# With columns of length 1: a direction that changes the readings this little changes nothing, and
# a parameter with this share in such a direction is free.
_FLAT, _INVOLVED = 3e-4, 0.02
_EVEN = 12.0  # One over the variance of an even draw from 0 to 1.
# A 95% interval may reach this share of the range, or of the value, to either side.
_OF_THE_RANGE, _OF_THE_VALUE = 0.25, 0.1
_ALIKE = 0.9


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors, in the parameters' units. `narrow` ones leave out what changes no reading.

    Each of `groups` numbers parameters that the data cannot tell apart.
    """

    errors: Floats
    narrow: Floats
    identifiable: Bools
    groups: list[list[int]]


def uncertainty_of(
    solution: Solution, samples: Samples, scales: Scales, noisy: Floats | None = None
) -> Uncertainty:
    """`noisy` holds replays at the fit with the problem's own noise, if the plant has any."""
    kept, count = solution.kept, len(solution.levels)
    weights, residuals = (
        kept / solution.deviations,
        np.where(kept, solution.model - samples.values, 0),
    )
    slopes = weights[:, None] * solution.jacobian
    sizes = np.linalg.norm(slopes, axis=0)
    sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
    left, strengths, right = np.linalg.svd(slopes / sizes, full_matrices=False)
    is_flat = strengths <= _FLAT * strengths.max()

    # From weighted errors of the samples to those of the levels.
    estimator = (right[~is_flat].T / strengths[~is_flat] / sizes[:, None]) @ left[:, ~is_flat].T
    excess = (
        samples.persistence(weights * residuals, kept) * kept.sum() / max(kept.sum() - count, 1)
    )
    covariance = excess * estimator @ estimator.T
    variances = covariance.diagonal()
    if noisy is not None and len(noisy := noisy[np.isfinite(noisy).all(axis=1)]) > 1:
        variances = np.maximum(variances, ((weights * noisy) @ estimator.T).var(axis=0, ddof=1))

    free = right[is_flat].T @ right[is_flat]
    is_free = free.diagonal() > _INVOLVED**2
    units, values = scales.slopes(solution.levels), scales.values(solution.levels)
    reach = NINETY_FIVE * np.sqrt(variances)
    is_known = ~is_free & (
        (reach < _OF_THE_RANGE) | (reach * units < _OF_THE_VALUE * np.abs(values))
    )
    # The ranges themselves say something too.
    narrow = np.sqrt(np.where(np.isfinite(sizes), np.minimum(variances, 1 / _EVEN), 1 / _EVEN))
    spreads = np.sqrt(covariance.diagonal()).clip(min=1e-300)
    are_linked = (np.abs(free) > _INVOLVED**2) | (
        np.abs(covariance / spreads / spreads[:, None]) > _ALIKE
    )
    labels = connected_components(are_linked & np.outer(~is_known, ~is_known))[1]
    groups = [np.flatnonzero(labels == it).tolist() for it in np.unique(labels)]
    errors = np.where(is_free, _EVEN**-0.5, np.where(is_known, np.sqrt(variances), narrow))
    return Uncertainty(units * errors, units * narrow, is_known, [it for it in groups if it[1:]])
