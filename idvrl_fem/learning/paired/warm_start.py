"""Begin with the policy of an earlier run, on a plant that may have changed."""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.refine.stage import RefineStage
from idvrl_fem.policy.networks import kind_of
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import bounds_of
from idvrl_fem.rollout.rollouts import roll_out, seed_for
from idvrl_fem.rollout.statistics import sound_rollouts, usual_objective
from idvrl_fem.runtime.log import Log

_log = Log(__name__)


class Earlier(NamedTuple):
    """`objective` is what it reached in its own training."""

    policy: Policy
    objective: float


def begin_from(refine: RefineStage, earlier: Policy) -> bool:
    """With the whole policy if it fits, or else its mean controls. False if it is of no use."""
    runner, policy = refine.runner, refine.runner.policy
    driver = make_pass(earlier.to(policy.offset.device), runner.simulator, runner.rollouts, False)
    seed = seed_for(runner.seed, "earlier")
    done = roll_out(runner.simulator, driver, seed, range(runner.rollouts))
    if (sound := sound_rollouts(done.objectives)).mean() < 0.5:
        _log.warning("the earlier policy lets this plant blow up, so training starts afresh")
        return False
    schedule = done.controls[:, sound].mean(axis=1).clip(*bounds_of(runner.simulator))
    if not policy.time_input:
        schedule[:] = schedule.mean(axis=0)
    refine.begin(schedule)
    if not _fits(policy, earlier):
        _log.info("The earlier policy is of another form, so only its mean controls are taken.")
        return True
    state, own = refine.state, deepcopy(policy.state_dict())
    _take_over(policy, earlier)
    with runner.in_variants():
        validation = runner.validation()
    if usual_objective(validation) > usual_objective(state.validation) and not policy.uses_network:
        policy.load_state_dict(own)
        runner.journal.note("The earlier feedback does harm here, so only its controls are kept.")
        return True
    state.validation, state.growth, state.horizon = validation, math.inf, len(validation)
    # All that is known of the curvature is what the probing noise costs.
    price = np.trace(runner.metric.effort @ state.spread.T @ state.spread) / 2 * len(validation)
    factor = constants.GENTLE_EXPLORATION * abs(usual_objective(validation)) / price
    state.curvature = max(1.0, float(np.nan_to_num(factor, posinf=1.0))) * state.curvature
    runner.journal.note("It begins with the earlier run's policy.")
    return True


def _fits(policy: Policy, earlier: Policy) -> bool:
    ours, theirs = policy.linear, earlier.linear
    if ours is None or theirs is None:
        return False
    is_alike = kind_of(policy.network) == kind_of(earlier.network)
    has_gains = theirs.width == ours.width or (is_alike and not theirs.width)
    return (
        has_gains
        and (is_alike or not earlier.uses_network)
        and (theirs.schedule.shape, theirs.reading_order)
        == (ours.schedule.shape, ours.reading_order)
        and all(torch.equal(getattr(ours, it), getattr(theirs, it)) for it in ("decay", "knots"))
    )


def _take_over(policy: Policy, earlier: Policy) -> None:
    """The bounds stay those of the new plant."""
    ours, theirs = policy.linear, earlier.linear
    assert ours is not None and theirs is not None
    if theirs.width != ours.width:
        ours.keep_gains(theirs.width)
    for name in ("centre", "projection", "gains"):
        getattr(ours, name).copy_(getattr(theirs, name))
    ours.schedule.copy_(theirs.schedule + earlier.offset - policy.offset)
    policy.softness.copy_(torch.minimum(earlier.softness, policy.bounds.diff(dim=0)[0] / 10))
    if earlier.uses_network:
        policy.network.load_state_dict(earlier.network.state_dict())
        for name in ("mean", "scale", "mixing"):
            getattr(policy, name).copy_(getattr(earlier, name))
