"""The natural gradient of the linear law: a regression of Newton's steps on the features."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.conjugate import conjugate_gradients
from idvrl_fem.learning.paired.metric import Metric
from idvrl_fem.learning.paired.pairs import Trajectories
from idvrl_fem.policy.linear_law import LinearLaw
from idvrl_fem.policy.policy import Policy
from idvrl_fem.runtime.arrays import Floats

_SPANS, _DESCENTS = 24, 50


@dataclass(frozen=True)
class Step:
    """Changes of the path's tensors, and what they would take off a quadratic objective."""

    gains: Floats
    schedule: Floats
    promise: float

    def take(self, path: LinearLaw, length: float) -> None:
        path.add(length * self.gains, length * self.schedule)


class PolicyGradient(NamedTuple):
    """`slopes` are the objective's in the wanted control, at each step and sample of `features`.

    `freedom` is the share of a change that the bounds let through, by step and actuator.
    """

    features: Floats
    slopes: Floats
    curvature: Floats
    freedom: Floats
    units: Floats


def sampled_gradient(
    policy: Policy, rollouts: Trajectories, slopes: Floats, curvature: Floats
) -> PolicyGradient:
    """With slopes at each step of these rollouts."""
    assert policy.linear is not None
    memory, seen = policy.linear.memory(), slice(policy.linear.live_gains().shape[2])
    features = memory.features(rollouts.components, rollouts.controls)[:-1, :, seen]
    units = memory.units(rollouts.components, rollouts.controls)[seen]
    freedom = policy.bound_slope(rollouts.wanted).mean(axis=1)
    return PolicyGradient(features, slopes, curvature, freedom, units)


def within_bounds(curvature: Floats, freedom: Floats) -> Floats:
    """The curvature in the wanted control, of which the bounds let only a share through."""
    spare = np.diagonal(curvature, axis1=1, axis2=2) * (
        freedom.clip(constants.LEAST_FREEDOM) - freedom**2
    )
    passed = curvature * freedom[:, None] * freedom[..., None]
    return np.asarray(passed + spare[..., None] * np.eye(spare.shape[1]))


def natural_steps(
    path: LinearLaw, metric: Metric, gradient: PolicyGradient, ridge: float, shrink: bool
) -> list[Step]:
    """Of the feedback and then of the course, or one of both if the law does not see the time.

    `ridge` is relative to the features' mean variance.
    It damps the change of the gain in features that hardly vary or, with `shrink`, the gain itself.
    A gradient that ends before the law does gives a common change, which suits later steps too.
    """
    curvature = within_bounds(gradient.curvature, gradient.freedom)
    present = shrink * path.live_gains() / gradient.units
    solve = _by_knots if len(path.schedule) == len(curvature) > 1 else _in_common
    return solve(path, metric, gradient._replace(curvature=curvature), ridge, present)


def _moments(
    hats: Floats, weights: Floats, features: Floats, slopes: Floats
) -> tuple[Floats, Floats]:
    """Under each hat, the features' weighted mean square, and the gradient in a gain."""
    (_, samples, width), size = features.shape, float(np.abs(slopes).max()) or 1.0
    covariances = np.zeros((len(hats), width, width))
    pulls = np.zeros((len(hats), slopes.shape[2], width))
    for k, hat in enumerate(hats):
        first, last = np.flatnonzero(hat)[[0, -1]]
        span = slice(first, last + 1)
        count = (last + 1 - first) * samples
        shares = (hat * weights / (hat @ weights * samples))[span, None, None]
        rows = (features[span] * np.sqrt(shares, dtype=features.dtype)).reshape(count, width)
        covariances[k] = rows.T @ rows
        weighed = (slopes[span] * (hat[span, None, None] / size)).astype(features.dtype)
        pulls[k] = weighed.reshape(count, -1).T @ features[span].reshape(count, width)
    return covariances, pulls * (size / samples)


def _centred(features: Floats, means: Floats, units: Floats, spare: int = 0) -> Floats:
    """In the features' own precision, and followed by `spare` columns of ones."""
    found = np.ones((*features.shape[:2], len(units) + spare), features.dtype)
    own = np.subtract(features, means.astype(found.dtype), out=found[..., : len(units)])
    own *= units.astype(found.dtype)
    return found


def _mean_variances(covariances: Floats) -> Floats:
    sizes = np.trace(covariances, axis1=1, axis2=2) / max(covariances.shape[1], 1)
    return np.asarray(sizes[:, None, None] + 1e-100)


def _by_knots(
    path: LinearLaw, metric: Metric, gradient: PolicyGradient, ridge: float, present: Floats
) -> list[Step]:
    """Each knot's gain changes around the mean features, and each step's offset by itself."""
    features, slopes, curvature, _, units = gradient
    steps, samples, width = features.shape
    means, pull = (part.mean(axis=1, dtype=float) for part in (features, slopes))
    offsets = -metric.solved(curvature, pull[..., None])[..., 0]

    hats, centred = path.hats(steps), _centred(features, means[:, None], units)
    covariances, pulls = _moments(hats, metric.size(curvature), centred, slopes)
    sizes, curvatures = _mean_variances(covariances), np.tensordot(hats, curvature, 1)
    # A knot with few samples borrows the others' covariance.
    doubts = np.minimum(1, width / samples / hats.sum(axis=1))[:, None, None]
    covariances += sizes * (doubts * (covariances / sizes).mean(axis=0) + ridge * np.eye(width))
    pulls += ridge * sizes * curvatures @ present
    changes = -metric.solved(curvatures, np.linalg.solve(covariances, pulls.mT).mT)
    gains = changes * units
    recentring = -sum(hat[:, None] * (means @ it.T) for hat, it in zip(hats, gains, strict=True))
    return [
        Step(gains, np.asarray(recentring), -float((changes * pulls).sum()) / 2),
        Step(np.zeros_like(gains), offsets, -float((offsets * pull).sum()) / 2),
    ]


def _in_common(
    path: LinearLaw, metric: Metric, gradient: PolicyGradient, ridge: float, present: Floats
) -> list[Step]:
    """One change of gain for all steps, with the offset's as its last column.

    Where the state grows the curvature falls, so the two are averaged over short spans only.
    """
    features, slopes, curvature, _, units = gradient
    (steps, _, width), weights = features.shape, metric.size(curvature)
    spans = min(steps, _SPANS)
    hats = np.equal.outer(np.arange(spans), np.arange(steps) * spans // steps).astype(float)
    mean = weights @ features.mean(axis=1, dtype=float) / weights.sum()
    padded = _centred(features, mean, units, spare=1)
    covariances, pulls = _moments(hats, weights, padded, slopes)
    curvatures = np.tensordot(hats, curvature, 1)
    swings = covariances[:, :-1, :-1] - covariances[:, :-1, -1:] * covariances[:, -1:, :-1]
    ridges = ridge * np.maximum(
        _mean_variances(swings), 1e-6 * _mean_variances(covariances[:, :-1, :-1])
    )
    covariances[:, :-1, :-1] += ridges * np.eye(width)
    pulls[..., :-1] += ridges * curvatures @ present[0]

    pull, inverse = pulls.sum(axis=0), metric.solved(curvature.sum(axis=0), np.eye(pulls.shape[1]))
    whitening = np.linalg.inv(np.tensordot(hats @ weights / weights.sum(), covariances, 1))
    change = conjugate_gradients(
        lambda change: (curvatures @ change @ covariances).sum(axis=0),
        lambda residual: inverse @ residual @ whitening,
        -pull,
        _DESCENTS,
    )
    gain = change[:, :-1] * units
    return [Step(gain, change[:, -1] - gain @ mean, -float((change * pull).sum()) / 2)]
