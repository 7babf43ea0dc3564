"""Small Gymnasium environments, each of a kind that is hard in its own way."""

import time

import gymnasium
import numpy as np
from gymnasium import spaces


class Balance(gymnasium.Env):
    """A pole on a cart. Each step before it falls earns 1, so a small change earns nothing."""

    action_space = spaces.Box(-10, 10, (1,))
    observation_space = spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.05, 0.05, 4)
        return self.state, {}

    def step(self, action):
        _, speed, angle, turning = self.state
        push = float(action[0])
        rates = speed, push, turning, 15 * np.sin(angle) - 1.5 * push * np.cos(angle)
        self.state = self.state + 0.03 * np.array(rates)
        return self.state, 1.0, bool(abs(self.state[0]) > 1 or abs(self.state[2]) > 0.2), False, {}


class Goal(gymnasium.Env):
    """A point in the plane, which is rewarded once, on reaching a distant disc."""

    action_space = spaces.Box(-1, 1, (2, 1))
    observation_space = spaces.Dict(
        place=spaces.Box(-9, 9, (2,), np.float64), side=spaces.Discrete(2)
    )

    def __init__(self, pause=0.0):
        self.pause = pause

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.side = self.np_random.uniform(-0.2, 0.2, 2), self.np_random.integers(2)
        return {"place": self.place, "side": self.side}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        time.sleep(self.pause) if self.pause else None
        self.place = self.place + 0.1 * action[:, 0]
        is_there = bool(np.linalg.norm(self.place - [2 * self.side - 1, 0.6]) < 0.3)
        return {"place": self.place, "side": self.side}, float(is_there), is_there, False, {}
