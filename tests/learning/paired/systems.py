"""Small systems whose best control is known, as simulators that reveal nothing but their costs."""

import numpy as np

from idvrl_fem import Training
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.learning.trainer import make_trainer
from idvrl_fem.runtime.ranks import Ranks


class System:
    """x' = move(step, x, u) + noise, and a step costs cost(x'). Each control's price is `price`."""

    def __init__(self, move, cost, start, steps, time_step, price=1.0, noise=0.0, bounds=None):
        self._move, self._cost, self._start, self._noise = move, cost, np.array(start), noise
        self.steps, self.time_step, self.gram = steps, time_step, np.diag(np.atleast_1d(price))
        self.observation_shape, self.shows_state, self.count = self._start.shape, True, 0
        if bounds is not None:
            self.bounds = np.outer(bounds, np.ones(len(self.gram)))

    def reset(self, seed, rollouts):
        shape = self.steps, len(self._start)
        each = [np.random.default_rng([seed, it]).normal(size=shape) for it in rollouts]
        self._pushes, self._step = self._noise * np.stack(each, axis=1), 0
        self._state = np.tile(self._start, (len(rollouts), 1))
        return self._state

    def step(self, control):
        self._state = self._move(self._step, self._state, control) + self._pushes[self._step]
        self._step, self.count = self._step + 1, self.count + len(control)
        return self._state, self.time_step * self._cost(self._state)


def linear(a, b, steps=24, noise=0.05, **more):
    """`a` and `b` give each step's matrices, which act on rows. It costs 10 |x|²."""
    start = np.ones(len(a(0)))
    return System(
        lambda step, x, u: x @ a(step) + u @ b(step),
        lambda x: 10 * np.square(x).sum(axis=1),
        *(start, steps, 0.1, np.ones(len(b(0))), noise),
        **more,
    )


def double_well(price=1.0, noise=0.01):
    """From the well at 0 to that at 1. A push that is too weak dies away, and is wasted."""
    return System(
        lambda step, x, u: x + 0.1 * (8 * x * (1 - x) * (x - 0.45) + u),
        lambda x: np.square(x[:, 0] - 1),
        *([0.0], 60, 0.1, price, noise),
    )


def runaway():
    """x' = x³ + u from 2, which blows up within a tenth of the time."""
    return System(lambda step, x, u: x + 0.02 * (x**3 + u), lambda x: x[:, 0] ** 2, [2.0], 50, 0.02)


def best_by_dynamic_programming(system, states, controls):
    """The least objective of a system with one state, one control and no noise."""
    value = np.zeros(len(states))
    for step in reversed(range(system.steps)):
        after = system._move(step, states[:, None], controls[None])
        costs = system._cost(after.reshape(-1, 1)).reshape(after.shape)
        costs = system.time_step * (costs + system.gram[0, 0] * controls**2 / 2)
        value = (costs + np.interp(after, states, value, left=1e9, right=1e9)).min(axis=1)
    return np.interp(system._start[0], states, value)


def trainer_on(system, **settings):
    settings = Training(**({"rollouts": 32, "time_input": True} | settings))
    return make_trainer(system, settings.part(LearnerSettings), Ranks())
