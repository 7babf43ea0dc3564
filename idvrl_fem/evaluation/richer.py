"""Would a policy gain from seeing the time, or from a memory? A short trial tells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from idvrl_fem.evaluation.schedule import mean_controls
from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.journal import Journal
from idvrl_fem.learning.paired.trainer import PairedTrainer
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.linear_law import memory_for
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, hides_parameters
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.ranks import Ranks

NOTABLE_GAIN = 0.05
_MOST_ITERATIONS = 14


@dataclass(frozen=True)
class Richer:
    """A linear policy that has the `time` or a `memory`, where the trained one lacks them."""

    policy: Policy
    time: bool
    memory: bool
    objective: float


def _refined(simulator: Simulator, settings: LearnerSettings, like: Policy) -> Policy:
    policy = make_policy(simulator, settings, None).to(like.offset.device)
    trainer = PairedTrainer(simulator, policy, settings, Ranks(), Journal(Ranks()))
    # A policy that sees the time has had its search, and its mean controls are in the best basin.
    known = mean_controls(simulator, like, settings, [])[1] if like.time_input else None
    trainer.rough_out(_MOST_ITERATIONS, known)
    return policy


def try_richer(
    simulator: Simulator,
    policy: Policy,
    settings: LearnerSettings,
    objective: float,
    objective_of: Callable[[Policy], float],
) -> Richer | None:
    """With all that the policy lacks. If that gains much, also with the time alone."""

    def tried(time: bool, memory: bool) -> Richer:
        kind = "rnn" if memory or policy.recurrent else "fnn"
        own = replace(settings, policy=kind, time_input=time or policy.time_input)
        found = _refined(simulator, own, policy)
        return Richer(found, time, memory, objective_of(found))

    could_remember = hides_parameters(simulator) or bool(
        len(memory_for(simulator, policy.mean.numel()).intake)
    )
    time, memory = not policy.time_input, could_remember and not policy.recurrent
    if not (time or memory):
        return None
    try:
        best = tried(time, memory)
        if time and memory and best.objective < objective - NOTABLE_GAIN * abs(objective):
            timed = tried(True, False)
            if timed.objective - best.objective < (objective - best.objective) / 5:
                return timed
    except DivergenceError:
        return None
    return best
