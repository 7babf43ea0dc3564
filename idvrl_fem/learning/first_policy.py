"""The policy that a learner begins with: a new one, or that of a checkpoint."""

import numpy as np
import torch
from torch import Tensor, nn

from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.linear_law import blank_law
from idvrl_fem.policy.networks import make_network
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
        linear = blank_law(simulator, kind, time_input) if settings.explores else None
        if network is None:
            network = make_network(
                kind, shape, actuators, settings.seed, feature_count(linear), settings.as_printed
            )
        policy = Policy(network, linear, shape, actuators, duration, *flags)
    policy.to("cpu", torch.float32).eval()  # Dropout would change the policy between its passes.
    try:
        with torch.no_grad():
            policy(torch.zeros(2, *shape), torch.zeros(1))
    except (RuntimeError, TypeError, ValueError) as error:
        clock = ", and a clock shaped (batch, 8)," if time_input else ""
        raise InputError(
            f"the network must map observations shaped {('batch', *shape)}{clock} to "
            f"(batch, {actuators}): {error}"
        ) from None
    return policy
