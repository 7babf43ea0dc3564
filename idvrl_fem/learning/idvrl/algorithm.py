"""IDVRL as printed: Algorithm 1 of Evans, Pereira, Boutselis and Theodorou (CoRL 2019).

"Line" means a line of that algorithm, and numbers in brackets are the paper's equations. The
network's raw output is the control, the rollouts are independent, and Adam has its usual settings.
`aided.py` is the same iteration with our aids.
"""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.learning.adam import Adam
from idvrl_fem.learning.idvrl.products import inner_products
from idvrl_fem.learning.journal import Outcome
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import Simulator, Unpairable, bounds_of, rho_of
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.rollout.statistics import recent_gain
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.ranks import Ranks

_ITERATIONS, _LEARNING_RATE = 1000, 1e-3  # The paper gives no rate, so this is Adam's usual one.


def loss(J: Tensor, N: Tensor, P: Tensor, rho: float, update: str) -> Tensor:
    """From each rollout's state cost, noise inner product and policy inner product."""
    J_tilde = J + N / math.sqrt(rho) + P / 2  # Line 14 (8)
    W = torch.softmax(-rho * J_tilde, dim=0)  # Line 16
    if update == "kl":  # Our correction: on a fixed path, the gradient of P cancels.
        return (W * -math.sqrt(rho) * N).sum()
    return (W * (-math.sqrt(rho) * N - rho * P / 2)).sum()  # Line 17 (7)


class PrintedTrainer:
    """Meets the `Trainer` protocol."""

    placement: Any = None

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: LearnerSettings,
        ranks: Ranks,
        checkpoint: dict[str, Tensor] | None,
    ) -> None:
        self.simulator, self.policy, self.settings, self._ranks = simulator, policy, settings, ranks
        self._independent = simulator.unpaired() if isinstance(simulator, Unpairable) else simulator
        self._share = ranks.share(settings.rollouts)
        # Line 2: the simulator holds the actuators m and their Gram matrix (10).
        self._products = inner_products(policy, self._independent, settings, len(self._share))
        self.driver, self._adam = self._products.driver, Adam(policy.network, ranks, plain=True)
        self.history: list[float] = []
        self.standing: list[float] = []
        self._last_good = weights_of(self._adam.parameters)
        policy.clamp_to(bounds_of(simulator))
        if checkpoint is not None:
            self._adam.restore(checkpoint)
            self.history, self._last_good = checkpoint["history"].tolist(), checkpoint["last_good"]

    @property
    def finished(self) -> bool:  # Line 3
        wanted = self.settings.iterations
        return len(self.history) >= (_ITERATIONS if wanted is None else wanted)

    def compute_gradient(self) -> tuple[float, float]:
        """Leave this rank's share of ∇L in the network. Returns L and the objective."""
        settings, share, products = self.settings, self._share, self._products
        seed = seed_for(settings.seed, "train", len(self.history))

        # Lines 4 to 8: sample the noise, propagate (2), and add up the state cost.
        batch = products.roll_out(seed, share)
        # Lines 9 to 11: the inner products of each step, by SparseForwardPass (11) or quadrature.
        terms = np.array([batch.state_costs, *products.values(batch)])
        # Line 13.
        sums = np.vstack([terms.sum(axis=1), batch.objectives])
        *totals, objectives = self._ranks.gather(sums, settings.rollouts)
        J, N, P = (torch.tensor(it, requires_grad=True) for it in totals)
        # Lines 14 to 17.
        L = loss(J, N, P, rho_of(self.simulator), settings.update)

        # The gradient reaches the network through N and P, also where they stand in W.
        by_N, by_P = (
            np.broadcast_to(it.numpy()[share.start : share.stop], batch.state_costs.shape)
            for it in torch.autograd.grad(L, [N, P])
        )
        self._adam.clear_gradient()
        products.backward(batch, by_N, by_P, np.ones(len(share), dtype=bool))
        return float(L.detach()), float(objectives.mean())

    @np.errstate(all="ignore")
    def step(self) -> float:
        L, objective = self.compute_gradient()
        if not (self._adam.join_gradient() and math.isfinite(L)):
            set_weights(self._adam.parameters, self._last_good)
            raise DivergenceError(
                f"training diverged at iteration {len(self.history) + 1}: the loss or its gradient "
                "is not finite. Leave out --as-printed, or lower the learning rate"
            )
        self._last_good = weights_of(self._adam.parameters)
        self._adam.step(self.settings.learning_rate or _LEARNING_RATE)  # Line 18 (9)
        self.history.append(objective)
        return objective

    def at_its_best(self) -> nullcontext[None]:
        return nullcontext()

    def conclude(self) -> Outcome:
        return Outcome(recent_gain(self.history))

    def checkpoint(self) -> dict[str, Tensor]:
        history = torch.tensor(self.history, dtype=torch.float64)
        return self._adam.checkpoint() | {"history": history, "last_good": self._last_good}
