"""Estimate the errors that the time step and the mesh cause, and say when they are large."""

import logging
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.discretize.size import check_size, nodes_of
from idvrl_fem.evaluation.discrepancy import Difference, Pair, objectives
from idvrl_fem.evaluation.rollouts import IDLE, Case
from idvrl_fem.jobs.maximum_principle import warn_of_broken_bounds
from idvrl_fem.jobs.variants import Variants, coarser, finer
from idvrl_fem.model.problem import Problem
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.text import number, percent, place
from idvrl_fem.simulation.large_scales import has_white_noise
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)
UNKNOWN: dict[str, float | None] = {"time": None, "space": None, "noise": None}
_UNRESOLVED, _GOOD_ENOUGH = 0.2, 0.05
# From a difference to the error. Richardson's factor is 2 at first order, and 4/3 at second.
_FIRST_ORDER, _EITHER_ORDER = 2.0, 1.5
# In unknowns times steps times rollouts: what setting up a node takes, by dimension.
_SETTING_UP = {1: 1000, 2: 5000, 3: 25_000}
WORK_OF_SECONDS = 3e8


def resolution(
    problem: Problem,
    simulator: FieldSimulator,
    case: Case,
    seed: int,
    work: float = WORK_OF_SECONDS,
    *,
    space: float | None = None,
    under: str = "",
    is_trusted: Callable[[], bool] = lambda: True,
) -> dict[str, float | None]:
    """The errors, as shares of the objective. A finer mesh is tried if it takes only this `work`.

    `space` is that error if it is known. `under` tells the controller, for messages.
    """
    variants, found = Variants(problem, simulator, case, seed), dict(UNKNOWN)
    with doing("Checking the step and the mesh"), np.errstate(all="ignore"):
        if not warn_of_broken_bounds(problem, simulator, case, under) and case is not IDLE:
            warn_of_broken_bounds(problem, simulator, IDLE, "with no control, ")
        own = objectives(simulator, case, seed)
        if not np.isfinite(own).any():
            return found
        size = abs(float(own[np.isfinite(own)].mean())) or 1e-300
        factor = _FIRST_ORDER if problem.theta == 1 else _EITHER_ORDER
        estimates: dict[str, tuple[Pair, Difference] | None] = {}
        estimates["time"] = _scaled(variants.in_time(), size, factor)
        if space is None and not problem.is_discrete:
            estimates["space"] = _in_space(variants, size, work)
        found["space"] = space
        for key, estimate in estimates.items():
            if estimate is None or math.isnan(estimate[1].share):
                continue
            pair, error = estimate
            if error.share - 2 * error.error > _UNRESOLVED:
                if not is_trusted():
                    continue
                _warn(key, problem, pair, error.share, under)
            found[key] = error.share if math.isfinite(error.share) else None
        if space is not None and space > _UNRESOLVED:
            _log.warning(
                "not resolved: a coarser mesh differs so much that this one may put an error of "
                "%.0f%% into the objective. Refine it",
                100 * space,
            )
        if has_white_noise(simulator.plant):
            found["noise"] = _share_of_white_noise(variants, own, size)
    return found


def _scaled(
    pair: Pair, size: float, factor: float, for_source: bool = False
) -> tuple[Pair, Difference]:
    found = pair.difference(size, for_source)
    return pair, Difference(factor * found.share, factor * found.error)


def _in_space(variants: Variants, size: float, work: float) -> tuple[Pair, Difference] | None:
    """A coarser mesh is cheaper and less sure. So a finer one confirms any error that matters."""
    problem, plant = variants.problem, variants.simulator.plant
    dimension, rough = problem.mesh.dimension, None
    needed = 2**dimension * plant.size * (LANES * plant.steps + _SETTING_UP[dimension])
    if needed > work and (other := coarser(problem)):
        ratio = (nodes_of(problem) / nodes_of(other)) ** (2 / dimension)
        try:
            rough = _scaled(variants.in_space(other, False), size, 1 / (ratio - 1))
        except InputError:  # Such as a part that falls between the nodes.
            rough = None
        if rough and rough[1].share < _UNRESOLVED / 2:
            return rough
    try:
        if needed > 100 * work or (other := finer(problem)) is None:
            return rough
        check_size(other, LANES, learned_periods=0)
        # A costly mesh is tried only where a warning is likely, and must not run again for it.
        confirm = partial(_scaled, size=size, factor=_EITHER_ORDER, for_source=needed > work)
        found = confirm(variants.in_space(other, True))
        if math.isinf(found[1].share):  # An explicit term may need a shorter step there.
            shorter = variants.with_half_the_step()
            other = other.model_copy(update=dict(shorter.problem) | {"mesh": other.mesh})
            found = confirm(shorter.in_space(other, True))
    except InputError:
        return rough
    return found if math.isfinite(found[1].share) else rough


def _warn(key: str, problem: Problem, pair: Pair, share: float, under: str) -> None:
    source, what = pair.source(), "the objective" if pair.has_cost else "the fields' variation"
    amount = (
        f"an error of about {percent(share)}" if share < 10 else "an error of many times its size"
    )
    shrink = min(share, 100) / _GOOD_ENOUGH
    if key == "time":
        shrink = 2 ** math.ceil(math.log2(shrink) * problem.theta)
        cause = f"time_step = {problem.time_step:g}"
        cure = f"Try time_step = {problem.time_step / shrink:.12g}"
    else:
        shrink, cause = math.ceil(math.sqrt(shrink)), "the mesh"
        cure = f"Try cells that are {shrink} times smaller there"
        if grid := problem.mesh.grid:
            points = [shrink * (count - 1) + 1 for count in grid]
            cure += f", as with points = {points if points[1:] else points[0]}"
    target = f", through the target '{source.target}'" * bool(source.target)
    _log.warning(
        "not resolved: %s%s puts %s into %s%s. It shows most in %s at %s, t = %s. %s",
        *(under, cause, amount, what, target),
        *(source.field, place(source.place), number(source.t), cure),
    )


def _share_of_white_noise(variants: Variants, own: Floats, size: float) -> float | None:
    """Of its small scales, which neither estimate counts."""
    cost, share = variants.simulator.plant.cost, None
    if cost.targets or cost.functional:
        gaps = own - objectives(variants.without_small_scales(), variants.case, variants.seed)
        share = abs(float(np.nanmean(gaps))) / size
    part = "" if share is None else f" Its small scales make {percent(share)} of the objective."
    _log.log(
        logging.WARNING if (share or 0) > _UNRESOLVED else logging.INFO,
        "White noise in %dD has no finite variance: it grows as the mesh and the step are "
        "refined.%s To give it a limit, set noise.correlation_length",
        *(variants.simulator.plant.numerics.dimension, part),
    )
    return share
