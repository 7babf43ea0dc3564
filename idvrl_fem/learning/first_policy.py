"""The policy that a learner begins with: a new one, or that of a checkpoint."""

import numpy as np
import torch
from torch import Tensor, nn

from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.linear_law import blank_law
from idvrl_fem.policy.networks import kind_of, make_network
from idvrl_fem.policy.policy import Policy, feature_count, rebuilt_policy
from idvrl_fem.rollout.protocols import Simulator, bounds_of
from idvrl_fem.runtime.errors import InputError


def make_policy(
    simulator: Simulator,
    settings: LearnerSettings,
    network: nn.Module | None,
    saved: dict[str, Tensor] | None = None,
) -> Policy:
    shape, actuators = tuple(simulator.observation_shape), len(simulator.gram)
    duration, time_input = simulator.steps * simulator.time_step, bool(settings.time_input)
    flags = time_input, bool(np.isfinite(bounds_of(simulator)).any())
    if saved is not None:
        policy = rebuilt_policy(
            saved, settings.policy if network is None else network, duration, *flags
        )
    else:
        kind = settings.policy if network is None else "custom"
        if kind == "linear" and not settings.explores:
            raise InputError(
                "the paper's updates train a network alone, so --policy linear needs the default "
                "--update and --inner-product, without --as-printed"
            )
        lends_memory = settings.policy == "rnn" and not getattr(network, "recurrent", False)
        law = "rnn" if lends_memory else kind
        linear = blank_law(simulator, law, time_input) if settings.explores else None
        if network is None:
            network = make_network(
                kind, shape, actuators, settings.seed, feature_count(linear), settings.as_printed
            )
        policy = Policy(network, linear, shape, actuators, duration, *flags)
    policy.to("cpu", torch.float32).eval()  # Dropout would change the policy between its passes.
    if kind_of(policy.network) == "custom":
        _check(policy)
    return policy


def _check(policy: Policy) -> None:
    """The user's network, on made-up readings."""
    shape, count = tuple(policy.mean.shape), len(policy.offset)
    clock = ", and a clock shaped (batch, 8)," if policy.time_input else ""
    task = (
        f"the network must map observations shaped {('batch', *shape)}{clock} to (batch, {count})"
    )
    batch = 3 + (count == 3)  # So that swapped axes show.
    readings = torch.linspace(-1, 1, batch * policy.mean.numel()).reshape(1, batch, *shape)
    try:
        with torch.enable_grad():
            outputs = policy.outputs(policy.mean + readings / policy.scale, torch.zeros(1))[0][0]
    except Exception as error:  # It is the user's code.
        raise InputError(f"{task}: {type(error).__name__}: {error}") from None
    if outputs.shape != (batch, count):
        raise InputError(f"{task}, and gives {('batch', *outputs.shape[1:])}")
    if not outputs.requires_grad:
        raise InputError(
            "the network's output depends on no parameter that can be trained. Are they all "
            "frozen, or does it detach them or round its result?"
        )
    if not outputs.isfinite().all():
        raise InputError("the network's output is not finite, for readings between -1 and 1")
