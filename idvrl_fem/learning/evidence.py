"""From the critic's outlook to the slopes that the linear path is regressed on."""

import numpy as np
import torch

from idvrl_fem.arrays import Floats
from idvrl_fem.learning.critic import Critic, Outlook, Samples
from idvrl_fem.learning.memory import Memory
from idvrl_fem.learning.metric import Metric
from idvrl_fem.learning.natural import LEAST_FREEDOM, Evidence
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.twins import Twins


def fitted_evidence(
    critic: Critic,
    policy: Policy,
    memory: Memory,
    metric: Metric,
    twins: Twins,
    steps: int,
    breadth: float,
) -> Evidence | None:
    """Let the critic learn from twins, which may end before the `steps` do, and then ask it.

    None if its answer is not finite.
    """
    path = policy.linear
    assert path is not None
    plain, explored = (
        Samples(memory.features(tape.components, tape.controls), tape.controls, tape.state_costs)
        for tape in (twins.plain, twins.explored)
    )
    (horizon, _, actuators), seen = plain.controls.shape, slice(path.width)
    units = memory.units(twins.explored.components, explored.controls)
    critic.learn(
        plain, explored, units, memory.response(path.projection.shape[1], actuators), steps
    )

    law = np.tensordot(path.hats(horizon).T, path.gains.cpu().numpy(), 1)
    freedom = policy.bound_slope(twins.plain.wanted).mean(axis=1)
    gains = np.zeros((horizon, actuators, len(units)))
    gains[..., seen] = freedom[..., None] * law
    outlook = critic.outlook(plain, gains, metric.effort)
    if not all(np.isfinite(part).all() for part in outlook):
        return None
    outlook = outlook._replace(curvature=metric.mended(outlook.curvature))

    means, usual, applied = (
        part.mean(axis=1, keepdims=True, dtype=float)
        for part in (plain.features[:-1], twins.plain.wanted, plain.controls)
    )
    swings, sizes = _swings(critic, plain, explored, means, units, breadth)
    if horizon < steps:
        # The first step looks farthest ahead. Until the growth stops, its best law serves for all.
        swings = (swings * np.median(sizes) / (sizes + 1e-100)).reshape(1, -1, len(units))
        outlook = Outlook(*(part[:1] for part in outlook))
        means, usual, applied, law, gains, freedom = (
            part[:1] for part in (means, usual, applied, law, gains, freedom)
        )
    wanted = controls = usual + swings[..., seen] @ law.mT
    if policy.bounded:
        controls = policy.bound(torch.as_tensor(wanted, device=policy.offset.device)).cpu().numpy()
    strays = controls - applied - swings @ gains.mT
    slopes = outlook.slopes[:, None] + swings @ outlook.by_state.mT + strays @ outlook.curvature
    if policy.bounded:
        # A control that is stuck at a bound must still be able to come back.
        passed, is_drawn_in = policy.bound_slope(wanted), (wanted - controls) * slopes > 0
        slopes *= np.where(is_drawn_in, passed.clip(LEAST_FREEDOM), passed)
    return Evidence((means + swings)[..., seen], slopes, outlook.curvature, freedom, units[seen])


def _swings(
    critic: Critic, plain: Samples, explored: Samples, means: Floats, units: Floats, breadth: float
) -> tuple[Floats, Floats]:
    """The departures from the means at which to ask the critic, and each step's size of them.

    They are the plant's own, and those again with a little of what the nudges did, and with
    `breadth` times what earlier batches showed. So a plant with no noise gets feedback too.
    """
    own = (plain.features[:-1] - means).astype(np.float32)
    more = 0.3 * (explored.features[:-1] - plain.features[:-1])
    sizes = np.sqrt(np.square(own + more).mean(axis=1) @ units**2)[:, None, None]
    more += breadth * sizes.astype(np.float32) * critic.usual_swings(units, own.shape[:2])
    return np.hstack([own, own + more - more.mean(axis=1, keepdims=True)], dtype=float), sizes
