"""The best mean course of a fitted model within the bounds, by an interior-point method."""

from typing import NamedTuple

import numpy as np

from idvrl_fem.learning.paired.model_based.local_model import ErrorCost, LocalModel
from idvrl_fem.runtime.arrays import Floats

_MOST_SWEEPS, _PRECISION = 30, 1e-3


class Plan(NamedTuple):
    """`states` depart from the batch's means. ControlVariate them, δu = gains[t] δz is best."""

    states: Floats
    controls: Floats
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


def best_plan(model: LocalModel, bounds: Floats, scales: Floats) -> Plan:
    """`scales` are small changes of the controls."""
    cost, count = model.cost, model.drifts.shape[1]
    assert isinstance(cost, ErrorCost)
    size = cost.size
    sides, is_bound = np.array([1.0, -1.0])[:, None, None], np.isfinite(bounds)[:, None]
    course, none = np.zeros((len(model.controls), len(model.moves[0]))), np.zeros_like(model.drifts)

    def value(course: Floats) -> float:
        controls = model.controls + course[:, count:]
        return cost.expand(course)[0] + float(((controls @ model.effort) * controls).sum()) / 2

    def room(course: Floats) -> Floats:
        return np.where(
            is_bound, sides * (model.controls + course[:, count:] - bounds[:, None]), 1.0
        )

    # The slacks start well inside, and meet the true room as the steps add up.
    first, slacks = value(course), np.maximum(room(course), scales)
    barrier = 0.1 * size / max(1, is_bound.sum() * len(course))
    forces, last = is_bound * barrier / slacks, np.inf
    is_quadratic = not any(is_limit for *_, is_limit in cost.blocks)
    for _ in range(_MOST_SWEEPS):
        gap, stiffening = room(course) - slacks, forces / slacks
        pushes = (model.controls + course[:, count:]) @ model.effort
        pushes -= (sides * (is_bound * barrier / slacks - stiffening * gap)).sum(axis=0)
        found = model.sweep(cost.expand(course)[1], pushes, none, stiffening=stiffening.sum(axis=0))
        gains = -np.linalg.solve(found.curvature, found.by_state)
        change = _course(
            model, -np.linalg.solve(found.curvature, found.slopes[..., None])[..., 0], gains, none
        )
        of_slacks = is_bound * (sides * change[:, count:] + gap)
        of_forces = is_bound * barrier / slacks - forces - stiffening * of_slacks
        length, dual = (
            min(1.0, 0.99 / max((-it / (now + 1e-300)).max(), 1e-9))
            for it, now in ((of_slacks, slacks), (of_forces, forces))
        )
        if not is_quadratic:  # A limit that comes into play makes the step too long.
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
        enough = _PRECISION * (now + 1e-3 * size)
        if (left < enough and abs(now - last) < enough) or (is_quadratic and not is_bound.any()):
            break
        last, barrier = (
            now,
            (0.2 if length > 0.3 else 0.7)
            * max(left, enough)
            / max(1, is_bound.sum() * len(course)),
        )
    curvature = found.curvature - stiffening.sum(axis=0)[..., None] * np.eye(len(model.effort))
    controls = (model.controls + course[:, count:]).clip(*bounds)
    return Plan(course[:, :count], controls, gains, curvature, first - now)
