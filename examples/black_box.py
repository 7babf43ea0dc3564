"""Train on a simulator that uses none of our spaces: the heat equation in a sine basis."""

import numpy as np

from idvrl_fem import train_black_box


class SpectralRod:
    """Hold the middle of a rod at 1 with two heaters. Each sine mode is a scalar equation."""

    steps, time_step, observation_shape = 50, 0.01, (16,)

    def __init__(self) -> None:
        waves = np.pi * np.arange(1, 17)
        self._damping = 1 / (1 + self.time_step * waves**2)
        self._middle = np.sqrt(2) * np.sin(waves / 2)
        # Gaussian heaters at 0.35 and 0.65, in the orthonormal basis √2 sin(kπx).
        self._heaters = (
            0.35 * np.sin(np.outer([0.35, 0.65], waves)) * np.exp(-((0.1 * waves) ** 2) / 2)
        )
        self.gram = self._heaters @ self._heaters.T

    def reset(self, seed: int, rollouts: range) -> np.ndarray:
        self._rng = np.random.default_rng([seed, rollouts.start])
        self._modes = np.zeros((len(rollouts), 16))
        return self._modes

    def step(self, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        noise = self._rng.normal(scale=np.sqrt(self.time_step / 10), size=self._modes.shape)
        noise[1::2] = -noise[:-1:2]  # Mirrored pairs are optional, and speed learning up.
        forcing = self.time_step * control @ self._heaters + noise
        self._modes = self._damping * (self._modes + forcing)
        cost = self.time_step * 1000 * (self._modes @ self._middle - 1) ** 2
        return self._modes, cost


if __name__ == "__main__":
    train_black_box(SpectralRod())
