"""Choose between explicit and implicit nonlinear terms, from the states that a job meets."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.rollouts import idle
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.simulation.stiffness import WATCHED, Stiffness, StiffnessEstimator, limit_of
from idvrl_fem.simulation.warm_up import WarmUpError

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


class TooStiff(Exception):
    """The job must begin again, with implicit terms."""


def scheme_of(plant: Plant) -> str | None:
    return None if plant.dynamics.terms is None else "implicit" if plant.is_implicit else "explicit"


def implicit(plant: Plant, tell: bool = True) -> Plant:
    if tell and not plant.is_implicit:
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


@np.errstate(all="ignore")
def watch(simulator: FieldSimulator, policy: Policy | None, may_restart: bool = True) -> None:
    """Along rollouts under the policy, or with no control. Raises `TooStiff`, or else warns."""
    plant = simulator.plant
    if plant.dynamics.terms is None or plant.is_implicit:
        return
    steer = (
        idle(simulator, WATCHED) if policy is None else make_pass(policy, simulator, WATCHED, False)
    )
    found = StiffnessEstimator(plant).along(simulator, steer)
    if may_restart and _calls_for_implicit(plant, found):
        raise TooStiff
    if not may_restart:
        _warn(plant, found.stiff)


def _calls_for_implicit(plant: Plant, found: Stiffness) -> bool:
    return plant.numerics.nonlinear == "auto" and found.stiff > limit_of(plant)


def _warn(plant: Plant, share: float) -> None:
    if share > limit_of(plant):
        _log.warning(
            "time_step = %g is too long for the nonlinear term, which is explicit: rollouts may "
            "blow up or be inaccurate. Try %.2g or less, or --nonlinear implicit",
            *(plant.time_step, plant.time_step * 0.5 / share),
        )
