"""What a user must know of the network that they bring."""

from typing import Any

from torch import nn

from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.weights import TRAINED
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)


def require_module(network: Any) -> None:
    if network is not None and not isinstance(network, nn.Module):
        hint = ". Call it, to make one" * callable(network)
        raise InputError(f"network must be a torch.nn.Module, not {network!r:.80}{hint}")


def tell_of(
    network: nn.Module, settings: LearnerSettings, needs_memory: bool, goes_on: bool
) -> None:
    """It `goes_on` if a checkpoint or an earlier run gives its weights."""
    remembers = getattr(network, "recurrent", False)
    if settings.policy == "rnn" and not (remembers or settings.explores):
        _log.warning("the paper's updates cannot add a memory to your network, so it has none")
    elif settings.policy not in ("auto", "rnn"):
        _log.warning('policy = "%s" is not used, because your network is', settings.policy)
    elif needs_memory and settings.policy == "auto" and not remembers:
        _log.warning(
            "the best control here depends on the earlier ones, and your network has no memory. "
            'Give policy="rnn" to add one. The policy then returns (controls, memory)'
        )
    if settings.explores and not goes_on:
        text = "network is fitted anew, and its weights are only a first guess"
        if network in TRAINED:
            _log.warning("your trained %s. To go on from its run, give start_from", text)
        else:
            _log.info("Your %s.", text)
