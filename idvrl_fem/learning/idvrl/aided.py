"""The iteration of `algorithm.py` with our aids: probing, scaling, mirrored pairs and decay.

It serves `kl`, `paper`, the pointwise inner product, and runs that were begun in format 1.
"""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.learning.adam import Adam
from idvrl_fem.learning.idvrl.calibration import Calibration, calibrate
from idvrl_fem.learning.idvrl.products import check_noise, inner_products
from idvrl_fem.learning.idvrl.updates import loss_weights
from idvrl_fem.learning.journal import Outcome
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.networks import usual_rate
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import Simulator, rho_of
from idvrl_fem.rollout.rollouts import idle, roll_out, seed_for
from idvrl_fem.rollout.statistics import recent_gain, sound_rollouts
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.ranks import Ranks

# The schedules of the learning rate and of the tempering need a length.
_USUAL_ITERATIONS = 1000
_WARM_UP = 10
# So many times the objective of doing nothing is divergence.
_TOO_HIGH = 10.0
_MOST_SETBACKS = 6


class AidedTrainer:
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
        self._share, self._adam = ranks.share(settings.rollouts), Adam(policy.network, ranks)
        self._length = _USUAL_ITERATIONS if settings.iterations is None else settings.iterations
        self._products = inner_products(policy, simulator, settings, len(self._share))
        self.driver = self._products.driver
        self.history: list[float] = []
        self.standing: list[float] = []
        self._setbacks = 0
        if checkpoint is None:
            check_noise(simulator, roll_out(simulator, idle(simulator, 2), 0, range(2)))
            self.calibration = calibrate(simulator, policy, settings.seed)
            self._last_good = weights_of(self._adam.parameters)
        else:
            self._restore(checkpoint)
        self._lowest = min(self.history, default=math.inf)

    @property
    def finished(self) -> bool:
        return len(self.history) >= self._length

    def step(self) -> float:
        while True:
            try:
                objective = self.compute_gradient()
                self._check(objective, self._adam.join_gradient())
            except DivergenceError as cause:
                self._set_back(cause)
            else:
                self._adam.step(self._learning_rate())
                self.history.append(objective)
                return objective

    def at_its_best(self) -> nullcontext[None]:
        return nullcontext()

    def conclude(self) -> Outcome:
        return Outcome(recent_gain(self.history))

    def compute_gradient(self) -> float:
        """Leave this rank's share of the loss's gradient in the policy. Returns the objective."""
        simulator, settings, products = self.simulator, self.settings, self._products
        seed = seed_for(settings.seed, "train", len(self.history))
        batch = products.roll_out(seed, self._share)
        noise, effort = products.values(batch)
        with np.errstate(all="ignore"):
            own_costs = batch.state_costs + noise / math.sqrt(rho_of(simulator)) + effort / 2
            own = np.where(np.isfinite(own_costs.sum(axis=0)), batch.objectives, np.nan)
        gathered = self._ranks.gather(np.vstack([own_costs, own]), settings.rollouts)
        costs, objectives = gathered[:-1], gathered[-1]
        sound = sound_rollouts(objectives)
        if sound.sum() < len(sound) / 2:
            raise DivergenceError(f"{(~sound).sum()} of {len(sound)} rollouts blew up")

        weights = np.zeros((2, *costs.shape))
        columns = slice(None) if sound.all() else sound
        weights[0][:, columns], weights[1][:, columns] = loss_weights(
            settings.update,
            costs[:, columns],
            rho_of(simulator),
            self.calibration.window,
            self._progress,
        )
        mine = slice(self._share.start, self._share.stop)
        by_noise, by_effort = weights[:, :, mine]
        self._adam.clear_gradient()
        products.backward(batch, by_noise, by_effort, sound[mine])
        return float(objectives[sound].mean())

    @property
    def _progress(self) -> float:
        return len(self.history) / max(self._length, 1)

    def _learning_rate(self) -> float:
        peak = self.settings.learning_rate or usual_rate(self.policy.network)
        warming = min(1, (len(self.history) + 1) / _WARM_UP)
        return peak * warming * 0.5**self._setbacks * (1 + math.cos(math.pi * self._progress)) / 2

    def _check(self, objective: float, has_gradient: bool) -> None:
        if not has_gradient:
            raise DivergenceError("the gradient is not finite")
        free = self.calibration.idle_objective
        if objective > _TOO_HIGH * max(
            abs(free), abs(self.history[0] if self.history else objective)
        ):
            raise DivergenceError(
                f"the objective rose to {objective:.4g}, from {free:.4g} with no control"
            )
        self._lowest = min(self._lowest, objective)
        if objective <= self._lowest + 0.2 * abs(self._lowest):
            self._last_good = weights_of(self._adam.parameters)

    def _set_back(self, cause: DivergenceError) -> None:
        """Return to the last good policy. `tempered` may try again, at half the learning rate."""
        set_weights(self._adam.parameters, self._last_good)
        if self.settings.update == "tempered" and self._setbacks < _MOST_SETBACKS:
            self._setbacks += 1
            self._adam.forget()
            return
        mend = "Lower the learning rate or the time step"
        if self.settings.update == "paper":
            mend = "The paper's printed loss rewards ever larger controls: use --update tempered"
        raise DivergenceError(
            f"training diverged at iteration {len(self.history) + 1}: {cause}. {mend}"
        )

    def checkpoint(self) -> dict[str, Tensor]:
        return self._adam.checkpoint() | {
            "history": torch.tensor(self.history, dtype=torch.float64),
            "last_good": self._last_good,
            "setbacks": torch.tensor(self._setbacks),
            "window": torch.tensor(self.calibration.window),
            "idle_objective": torch.tensor(self.calibration.idle_objective, dtype=torch.float64),
        }

    def _restore(self, tensors: dict[str, Tensor]) -> None:
        self._adam.restore(tensors)
        self.history, self._setbacks = tensors["history"].tolist(), int(tensors["setbacks"])
        self._last_good = tensors["last_good"].to(self.policy.mean.device)
        self.calibration = Calibration(int(tensors["window"]), float(tensors["idle_objective"]))
