"""Take a step only as far as the true plant bears its model out."""

from typing import NamedTuple

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.natural import Step
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.statistics import gain_over
from idvrl_fem.runtime.arrays import Floats


class Taken(NamedTuple):
    """`length` is the part of the step that was taken, and `trust` the most for the next one."""

    length: float
    trust: float
    gain: float
    validation: Floats


def promised(step: Step, length: float) -> float:
    """By a part of the step to the bottom of a parabola."""
    return step.promise * length * (2 - length)


def take(
    runner: RolloutRunner, step: Step, trust: float, validation: Floats, horizon: int, size: float
) -> Taken:
    """Backtrack from the trusted length, until the step keeps its promise on the validation noise.

    `size` is the objective's within the `horizon`. A step whose gain is too small for chance to
    show must only do no harm. One that is refused shortens the next.
    """
    parameters = list(runner.path.parameters())
    before = kept = weights_of(parameters)
    best, length = Taken(0.0, trust, 0.0, validation), trust
    least = constants.DITHER if runner.has_dither else 1e-5
    for _ in range(constants.TRIES):
        step.take(runner.path, length)
        costs = runner.validation()
        gain, error = gain_over(validation[:horizon], costs[:horizon])
        chance = min(2 * error + least * size, constants.GOOD_STEP * size)
        if best.length and gain < best.gain + chance:
            break
        if gain > 0 or (gain + chance >= 0 and promised(step, length) < chance):
            best, kept = Taken(length, length, gain, costs), weights_of(parameters)
            if gain + chance >= constants.KEPT_PROMISE * min(promised(step, length), size):
                break
        set_weights(parameters, before)
        length /= constants.SHORTENING
        if length < constants.SHORTEST or promised(step, length) < constants.PRECISION / 10 * size:
            break
    set_weights(parameters, kept)
    trust = trust * constants.SHORTENING if best.length == trust else trust / constants.SHORTENING
    return best._replace(trust=min(1.0, max(trust, constants.SHORTEST)))
