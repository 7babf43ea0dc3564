"""The best mean course of a fitted model within the bounds, by an interior-point method."""

from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.refine.local_model import LocalModel
from idvrl_fem.runtime.arrays import Floats


class Plan(NamedTuple):
    """`states` depart from the batch's means.

    Were one step free of its bounds, it would want `controls + beyond + gains δz`. Clamped, that
    is the best law near the course, and it tells when to leave a bound.
    """

    states: Floats
    controls: Floats
    beyond: Floats
    gains: Floats
    curvature: Floats
    promise: float


def _course(model: LocalModel, offsets: Floats, gains: Floats, drifts: Floats) -> Floats:
    """[δz, δu] at each step."""
    course, state = [], np.zeros_like(drifts[0])
    for offset, gain, moves, drift in zip(offsets, gains, model.moves, drifts, strict=True):
        course.append(np.concatenate([state, offset + gain @ state]))
        state = course[-1] @ moves + drift
    return np.array(course)


def best_plan(model: LocalModel, bounds: Floats, scales: Floats, leeway: float) -> Plan | None:
    """`scales` are small changes of the controls. None if the model runs wild.

    The plan may miss the model's best by a share `leeway` of what it gains.
    """
    try:
        plan = _interior_point(model, bounds, 4 * scales, leeway)
    except np.linalg.LinAlgError:
        return None
    return plan if all(np.isfinite(part).all() for part in plan) else None


def _interior_point(model: LocalModel, bounds: Floats, scales: Floats, leeway: float) -> Plan:
    cost, count = model.cost, model.drifts.shape[1]
    size = cost.size
    sides, is_bound = np.array([1.0, -1.0])[:, None, None], np.isfinite(bounds)[:, None]
    course, none = np.zeros((len(model.controls), len(model.moves[0]))), np.zeros_like(model.drifts)

    def value(course: Floats) -> float:
        controls = model.controls + course[:, count:]
        return cost.value(course) + float(((controls @ model.effort) * controls).sum()) / 2

    def room(course: Floats) -> Floats:
        return np.where(
            is_bound, sides * (model.controls + course[:, count:] - bounds[:, None]), 1.0
        )

    # The slacks start well inside, and meet the true room as the steps add up.
    first, slacks = value(course), np.maximum(room(course), scales)
    barrier = 0.1 * size / max(1, is_bound.sum() * len(course))
    forces, last = is_bound * barrier / slacks, np.inf
    for _ in range(constants.MOST_SWEEPS):
        gap, stiffening = room(course) - slacks, forces / slacks
        pushes = (model.controls + course[:, count:]) @ model.effort
        pushes -= (sides * (is_bound * barrier / slacks - stiffening * gap)).sum(axis=0)
        found = model.sweep(cost.expand(course), pushes, none, stiffening=stiffening.sum(axis=0))
        offsets, gains = found.best_offsets(), found.gains
        change = _course(model, offsets, gains, none)
        of_slacks = is_bound * (sides * change[:, count:] + gap)
        of_forces = is_bound * barrier / slacks - forces - stiffening * of_slacks
        length, dual = (
            min(1.0, 0.99 / max((-it / (now + 1e-300)).max(), 1e-9))
            for it, now in ((of_slacks, slacks), (of_forces, forces))
        )
        if not cost.is_quadratic:  # A limit that comes into play makes the step too long.
            lengths = length * 0.5 ** np.arange(8)
            merits = [
                value(course + it * change) - barrier * np.log(slacks + it * of_slacks).sum()
                for it in lengths
            ]
            length = lengths[np.argmin(np.nan_to_num(merits, nan=np.inf))]
        course, slacks, forces = (
            course + length * change,
            slacks + length * of_slacks,
            forces + dual * of_forces,
        )
        now, left = value(course), float((forces * slacks).sum())
        enough = constants.PLAN_PRECISION * (now + 1e-3 * size) + leeway * max(first - now, 0)
        if (left < enough and abs(now - last) < enough) or (
            cost.is_quadratic and not is_bound.any()
        ):
            break
        last, barrier = (
            now,
            (0.2 if length > 0.3 else 0.7)
            * max(left, enough)
            / max(1, is_bound.sum() * len(course)),
        )
    stiffness = stiffening.sum(axis=0)
    curvature = found.curvature - stiffness[..., None] * np.eye(len(model.effort))
    own = np.diagonal(curvature, axis1=1, axis2=2)
    controls = (model.controls + course[:, count:]).clip(*bounds)
    beyond, gains = -(sides * forces).sum(axis=0) / own, gains * (1 + stiffness / own)[..., None]
    return Plan(course[:, :count], controls, beyond, gains, curvature, first - now)
