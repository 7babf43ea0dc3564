"""All that the learner knows of a system."""

from typing import Protocol

import numpy as np

from idvrl_fem.arrays import Batch, Floats


class Simulator(Protocol):
    """Steps a batch of rollouts of dX = (drift) dt + G (mᵀu dt + dW/√rho).

    `gram` is the matrix Γ = ⟨m, m⟩ of the N actuators. An optional `bounds`, shaped (2, N), holds
    the least and the greatest controls.
    """

    steps: int
    time_step: float
    rho: float
    gram: Floats
    observation_shape: tuple[int, ...]

    def reset(self, seed: int, rollouts: range) -> Batch:
        """Start `len(rollouts)` rollouts, and return their observations.

        The same arguments must give the same noise, and other `rollouts` other noise. Learning is
        faster if rollouts 2k and 2k + 1 start alike and get opposite noise.
        """

    def step(self, control: Batch) -> tuple[Batch, Batch, Batch]:
        """Apply controls shaped (rollouts, N).

        Returns the new observations, the step's noise ξ = ⟨m, ΔW⟩, which is Normal(0, Δt Γ) and
        shaped (rollouts, N), and the step's state cost, shaped (rollouts,).
        """


def bounds_of(simulator: Simulator) -> Floats:
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(simulator.gram)))
    return np.asarray(getattr(simulator, "bounds", unbounded), dtype=float)
