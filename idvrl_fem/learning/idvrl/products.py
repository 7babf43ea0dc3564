"""The paper's noise and policy inner products, N and P, and the gradient through them."""

import math
from typing import Protocol

import numpy as np

from idvrl_fem.learning.idvrl.sparse_forward import PointwiseProducts
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.passes import Pass, make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, rho_of
from idvrl_fem.rollout.rollouts import Rollouts, roll_out
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError


class InnerProducts(Protocol):
    """Arrays are shaped (steps, rollouts)."""

    @property
    def driver(self) -> Pass: ...

    def roll_out(self, seed: int, rollouts: range) -> Rollouts:
        """Run the policy, and keep what the other methods need."""

    def values(self, batch: Rollouts) -> tuple[Floats, Floats]:
        """N and P."""

    def backward(self, batch: Rollouts, by_noise: Floats, by_effort: Floats, sound: Bools) -> None:
        """Add the gradient of Σ by_noise N + by_effort P, over the sound rollouts."""


class MassProducts:
    """N = u·ξ and P = Δt uᵀΓu, of the control u that was applied."""

    def __init__(self, policy: Policy, simulator: Simulator, rollouts: int) -> None:
        self._policy, self._simulator = policy, simulator
        self.driver = make_pass(policy, simulator, rollouts, keep=True)

    def roll_out(self, seed: int, rollouts: range) -> Rollouts:
        return roll_out(self._simulator, self.driver, seed, rollouts)

    def values(self, batch: Rollouts) -> tuple[Floats, Floats]:
        check_noise(self._simulator, batch)
        return batch.noise_products, batch.policy_products

    @np.errstate(all="ignore")
    def backward(self, batch: Rollouts, by_noise: Floats, by_effort: Floats, sound: Bools) -> None:
        slopes = np.multiply(by_noise[..., None], batch.noise, out=batch.noise)
        if by_effort.any():
            pull = 2 * self._simulator.time_step * batch.controls @ self._simulator.gram
            slopes += by_effort[..., None] * pull
        if self._policy.bounded:
            slopes *= self._policy.bound_slope(self.driver.wanted())
        slopes[:, ~sound] = 0
        self.driver.backward(slopes, sound)


def check_noise(simulator: Simulator, batch: Rollouts | None = None) -> None:
    if math.isinf(rho_of(simulator)) or (batch and np.isnan(batch.noise[0]).all()):
        raise InputError(
            "--update kl, --update paper, --as-printed and --inner-product pointwise learn from "
            "the plant's own noise, so they need a finite rho and a simulator that reveals it, "
            "with no prices, sizes, named inputs or `control`. The defaults do not"
        )


def inner_products(
    policy: Policy, simulator: Simulator, settings: LearnerSettings, rollouts: int
) -> InnerProducts:
    check_noise(simulator)
    if settings.inner_product == "pointwise":
        return PointwiseProducts(policy, simulator, rollouts, reads_next=settings.as_printed)
    return MassProducts(policy, simulator, rollouts)
