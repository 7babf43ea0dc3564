"""The paper's iteration, in which the plant's own noise explores: roll out, weigh, and step.

It serves `kl`, `paper`, the pointwise inner product, and runs that were begun in format 1.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.errors import DivergenceError, InputError
from idvrl_fem.learning.calibration import Calibration, calibrate
from idvrl_fem.learning.compiled_pass import Pass, make_pass
from idvrl_fem.learning.descent import Descent, set_weights, weights_of
from idvrl_fem.learning.networks import usual_rate
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator, rho_of
from idvrl_fem.learning.rollouts import idle, roll_out, seed_for
from idvrl_fem.learning.sparse_forward import PointwiseProducts
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.torch_pass import TorchPass
from idvrl_fem.learning.updates import loss_weights, sound_rollouts
from idvrl_fem.model.settings import Training

# The schedules of the learning rate and of the tempering need a length.
_USUAL_ITERATIONS = 1000
_WARM_UP = 10
# So many times the objective of doing nothing is divergence.
_TOO_HIGH = 10.0
_MOST_SETBACKS = 6


def _check_noise(simulator: Simulator) -> None:
    is_quiet = math.isinf(rho_of(simulator))
    if is_quiet or np.isnan(roll_out(simulator, idle(simulator, 2), 0, range(2)).noise[0]).all():
        raise InputError(
            "--update kl, --update paper and --inner-product pointwise learn from the plant's own "
            "noise, so they need a finite rho and a simulator that reveals it, with no prices, "
            "sizes, named inputs or `control`. The defaults do not"
        )


class PathTrainer:
    placing: Any = None

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: Training,
        team: Team,
        checkpoint: dict[str, Tensor] | None,
    ) -> None:
        self.simulator, self.policy, self.settings, self._team = simulator, policy, settings, team
        self._share, self._descent = team.share(settings.rollouts), Descent(policy.network, team)
        self._length = _USUAL_ITERATIONS if settings.iterations is None else settings.iterations
        self._pointwise = None
        self.driver: Pass
        if settings.inner_product == "pointwise":
            self.driver = TorchPass(policy, simulator, len(self._share), keep=True)
            self._pointwise = PointwiseProducts(self.driver, simulator)
        else:
            self.driver = make_pass(policy, simulator, len(self._share), keep=True)
        self.history: list[float] = []
        self.standing: list[float] = []
        self._setbacks = 0
        if checkpoint is None:
            _check_noise(simulator)
            self.calibration = calibrate(simulator, policy, settings.seed)
            self._last_good = weights_of(self._descent.parameters)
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
                self._check(objective, self._descent.join_gradient())
            except DivergenceError as cause:
                self._set_back(cause)
            else:
                self._descent.step(self._learning_rate())
                self.history.append(objective)
                return objective

    def conclude(self) -> float:
        """Compares the last two tenths of the history, less what may be chance."""
        tenth = len(self.history) // 10
        if tenth < 2:
            return 0.0
        before, after = np.reshape(self.history[-2 * tenth :], (2, tenth))
        error = math.sqrt((before.var() + after.var()) / tenth)
        return float((before.mean() - after.mean() - 3 * error) / (abs(after.mean()) or 1.0))

    def compute_gradient(self) -> float:
        """Leave this rank's share of the loss's gradient in the policy. Returns the objective."""
        simulator, settings, pointwise = self.simulator, self.settings, self._pointwise
        seed = seed_for(settings.seed, "train", len(self.history))
        record = pointwise.record if pointwise else None
        batch = roll_out(simulator, self.driver, seed, self._share, record)
        noise, effort = (
            pointwise.values() if pointwise else (batch.noise_products, batch.policy_products)
        )
        with np.errstate(all="ignore"):
            own_costs = batch.state_costs + noise / math.sqrt(rho_of(simulator)) + effort / 2
            own = np.where(np.isfinite(own_costs.sum(axis=0)), batch.objectives, np.nan)
        gathered = self._team.gather(np.vstack([own_costs, own]), settings.rollouts)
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
        self._descent.clear_gradient()
        if pointwise:
            pointwise.backward(by_noise, by_effort, sound[mine])
        else:
            with np.errstate(all="ignore"):
                slopes = np.multiply(by_noise[..., None], batch.noise, out=batch.noise)
                if by_effort.any():
                    pull = 2 * simulator.time_step * batch.controls @ simulator.gram
                    slopes += by_effort[..., None] * pull
                if self.policy.bounded:
                    slopes *= self.policy.bound_slope(self.driver.wanted())
            slopes[:, ~sound[mine]] = 0
            self.driver.backward(slopes, sound[mine])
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
            self._last_good = weights_of(self._descent.parameters)

    def _set_back(self, cause: DivergenceError) -> None:
        """Return to the last good policy. `tempered` may try again, at half the learning rate."""
        set_weights(self._descent.parameters, self._last_good)
        if self.settings.update == "tempered" and self._setbacks < _MOST_SETBACKS:
            self._setbacks += 1
            self._descent.forget()
            return
        mend = "Lower the learning rate or the time step"
        if self.settings.update == "paper":
            mend = "The paper's printed loss rewards ever larger controls: use --update tempered"
        raise DivergenceError(
            f"training diverged at iteration {len(self.history) + 1}: {cause}. {mend}"
        )

    def checkpoint(self) -> dict[str, Tensor]:
        return self._descent.checkpoint() | {
            "history": torch.tensor(self.history, dtype=torch.float64),
            "last_good": self._last_good,
            "setbacks": torch.tensor(self._setbacks),
            "window": torch.tensor(self.calibration.window),
            "idle_objective": torch.tensor(self.calibration.idle_objective, dtype=torch.float64),
        }

    def _restore(self, tensors: dict[str, Tensor]) -> None:
        self._descent.restore(tensors)
        self.history, self._setbacks = tensors["history"].tolist(), int(tensors["setbacks"])
        self._last_good = tensors["last_good"].to(self.policy.mean.device)
        self.calibration = Calibration(int(tensors["window"]), float(tensors["idle_objective"]))
