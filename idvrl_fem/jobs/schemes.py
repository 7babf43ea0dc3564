"""Choose between explicit and implicit nonlinear terms, from the states that a job meets."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from idvrl_fem.evaluation.rollouts import IDLE, Case
from idvrl_fem.learning.idvrl.calibration import control_sizes
from idvrl_fem.plant.plant import Plant
from idvrl_fem.rollout.protocols import Simulator, bounds_of
from idvrl_fem.rollout.rollouts import Controller
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.simulation.stiffness import WATCHED, Stiffness, StiffnessEstimator, limit_of
from idvrl_fem.simulation.warm_up import WarmUpError

_log = Log(__name__)
_SWITCHES = 8
_Result = TypeVar("_Result")


class TooStiff(Exception):
    """The job must begin again, with implicit terms."""


def scheme_of(plant: Plant) -> str | None:
    return None if plant.dynamics.terms is None else "implicit" if plant.is_implicit else "explicit"


def implicit(plant: Plant) -> Plant:
    if not plant.is_implicit:
        _log.info("The nonlinear terms are too stiff for an explicit step, so they are implicit.")
    return replace(plant, numerics=replace(plant.numerics, nonlinear="implicit"))


def implicit_if_need_be(plant: Plant, job: Callable[[Plant], _Result]) -> _Result:
    try:
        return job(plant)
    except TooStiff:
        pass
    except WarmUpError:
        if plant.dynamics.terms is None or plant.is_implicit or plant.numerics.nonlinear != "auto":
            raise
    return job(implicit(plant))


def checked_at_rest(plant: Plant) -> Plant:
    """From the start, and from a state as large as the targets."""
    if plant.dynamics.terms is None or plant.is_implicit:
        return plant
    found = StiffnessEstimator(plant).before_any_rollout()
    if _calls_for_implicit(plant, found):
        return implicit(plant)
    _warn(plant, max(found.stiff, found.growth))
    return plant


def watched(
    plant: Plant, place: Callable[[Plant], FieldSimulator], case: Case | None
) -> FieldSimulator:
    """A simulator whose scheme suits this controller, or with None whatever one may do."""

    def attempt(plant: Plant) -> FieldSimulator:
        simulator = place(plant)
        for each in [case] if case else [IDLE, Case("any", _any_controls)]:
            watch(simulator, each)
        return simulator

    return implicit_if_need_be(plant, attempt)


@np.errstate(all="ignore")
def watch(simulator: FieldSimulator, case: Case, may_restart: bool = True) -> None:
    """Along rollouts under this controller. Raises `TooStiff`, or else warns."""
    plant = simulator.plant
    if plant.dynamics.terms is None or plant.is_implicit:
        return
    found = StiffnessEstimator(plant).along(simulator, case.on(simulator, WATCHED))
    if may_restart and _calls_for_implicit(plant, found):
        raise TooStiff
    if not may_restart:
        _warn(plant, found.stiff)


def control_ranges(simulator: Simulator) -> tuple[Floats, Floats]:
    """The bounds. Where there is none, four times the size that probing finds."""
    bounds = bounds_of(simulator)
    reach = 0.0 if np.isfinite(bounds).all() else 4 * control_sizes(simulator)
    free = np.clip(0, *bounds) + np.outer([-1, 1], reach)
    least, greatest = np.where(np.isfinite(bounds), bounds, free)
    return least, greatest


def _any_controls(simulator: Simulator, rollouts: int) -> Controller:
    """Held at either end, or switched between random levels, which are often at an end."""
    (least, greatest), random = control_ranges(simulator), np.random.default_rng(0)
    levels = (2 * random.random((_SWITCHES, rollouts, len(least))) - 0.5).clip(0, 1)
    levels[:, : rollouts // 2], levels[:, 0], levels[:, 1] = levels[0, : rollouts // 2], 0, 1
    return lambda step, _: least + (greatest - least) * levels[_SWITCHES * step // simulator.steps]


def _calls_for_implicit(plant: Plant, found: Stiffness) -> bool:
    return plant.numerics.nonlinear == "auto" and found.stiff > limit_of(plant)


def _warn(plant: Plant, share: float) -> None:
    if share > limit_of(plant):
        _log.warning(
            "time_step = %g is too long for the nonlinear term, which is explicit: rollouts may "
            "blow up or be inaccurate. Try %.2g or less, or --nonlinear implicit",
            *(plant.time_step, plant.time_step * 0.5 / share),
        )
