"""The IDVRL iteration: roll out, weigh the rollouts, and take one Adam step."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from idvrl_fem.errors import DivergenceError, InputError
from idvrl_fem.learning.calibration import Calibration, calibrate
from idvrl_fem.learning.compiled_pass import CompiledPass
from idvrl_fem.learning.networks import kind_of, make_network
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator, bounds_of
from idvrl_fem.learning.rollouts import roll_out, seed_for
from idvrl_fem.learning.sparse_forward import PointwiseProducts
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.torch_pass import TorchPass
from idvrl_fem.learning.updates import loss_weights, sound_rollouts
from idvrl_fem.model.settings import Training

_LEARNING_RATES = {"fnn": 5e-3, "cnn": 5e-3, "rnn": 5e-3, "custom": 3e-3}
_WARM_UP = 10
# So many times the objective of doing nothing is divergence.
_TOO_HIGH = 10.0
_MOST_SETBACKS = 6


def make_policy(simulator: Simulator, settings: Training, network: nn.Module | None) -> Policy:
    shape, actuators = tuple(simulator.observation_shape), len(simulator.gram)
    if network is None:
        network = make_network(settings.policy, shape, actuators, settings.seed)
    duration, bounded = (
        simulator.steps * simulator.time_step,
        np.isfinite(bounds_of(simulator)).any(),
    )
    policy = Policy(network, shape, actuators, duration, bool(settings.time_input), bool(bounded))
    policy.to("cpu", torch.float32).eval()  # Dropout would change the policy between its passes.
    try:
        with torch.no_grad():
            policy(torch.zeros(1, 2, *shape), torch.zeros(1))
    except (RuntimeError, TypeError, ValueError) as error:
        clock = ", and a clock shaped (batch, 8)," if policy.time_input else ""
        raise InputError(
            f"the network must map observations shaped {('batch', *shape)}{clock} to "
            f"(batch, {actuators}): {error}"
        ) from None
    return policy


def make_pass(
    policy: Policy, simulator: Simulator, rollouts: int, keep: bool
) -> CompiledPass | TorchPass:
    kind = CompiledPass if CompiledPass.serves(policy, simulator) else TorchPass
    return kind(policy, simulator, rollouts, keep)


class Trainer:
    """`history` holds the objective of each iteration's rollouts, before its update."""

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: Training,
        team: Team,
        checkpoint: dict[str, Tensor] | None = None,
    ) -> None:
        self.simulator, self.policy, self.settings, self._team = simulator, policy, settings, team
        self._share = team.share(settings.rollouts)
        self._parameters = [part for part in policy.parameters() if part.requires_grad]
        self._optimizer = torch.optim.Adam(self._parameters, betas=(0.9, 0.99), fused=True)
        self._pointwise = None
        self._pass: CompiledPass | TorchPass
        if settings.inner_product == "pointwise":
            self._pass = TorchPass(policy, simulator, len(self._share), keep=True)
            self._pointwise = PointwiseProducts(self._pass, simulator)
        else:
            self._pass = make_pass(policy, simulator, len(self._share), keep=True)
        self.history: list[float] = []
        self._setbacks = 0
        if checkpoint is None:
            self.calibration = calibrate(simulator, policy, settings.seed)
            self._last_good = self._weights()
        else:
            self._restore(checkpoint)
        self._lowest = min(self.history, default=math.inf)

    def step(self) -> float:
        """One iteration. If it raises `DivergenceError`, the policy is the last good one."""
        # Beside our kernels torch has only crumbs to compute, and its idle threads would spin.
        threads = torch.get_num_threads()
        torch.set_num_threads(1 if isinstance(self._pass, CompiledPass) else threads)
        try:
            while True:
                try:
                    return self._step()
                except DivergenceError as cause:
                    self._set_back(cause)
        finally:
            torch.set_num_threads(threads)

    def _step(self) -> float:
        objective = self.compute_gradient()
        gradient = parameters_to_vector(
            torch.zeros_like(part) if part.grad is None else part.grad for part in self._parameters
        )
        gradient = self._team.total(gradient.double())
        size = float(gradient.norm())
        self._check(objective, size)
        # Only the direction counts, so that one wild batch cannot swamp Adam's running moments.
        for part, piece in self._pieces(gradient / (size or 1.0)):
            part.grad = piece
        self._optimizer.param_groups[0]["lr"] = self._learning_rate()
        self._optimizer.step()
        self.history.append(objective)
        return objective

    def compute_gradient(self) -> float:
        """Leave this rank's share of the loss's gradient in the policy. Returns the objective."""
        simulator, settings, pointwise = self.simulator, self.settings, self._pointwise
        seed = seed_for(settings.seed, "train", len(self.history))
        record = pointwise.record if pointwise else None
        batch = roll_out(simulator, self._pass, seed, self._share, record)
        noise, effort = (
            pointwise.values() if pointwise else (batch.noise_products, batch.policy_products)
        )
        with np.errstate(all="ignore"):
            own_costs = batch.state_costs + noise / math.sqrt(simulator.rho) + effort / 2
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
            simulator.rho,
            self.calibration.window,
            self._progress,
        )
        mine = slice(self._share.start, self._share.stop)
        by_noise, by_effort = weights[:, :, mine]
        self._optimizer.zero_grad()
        if pointwise:
            pointwise.backward(by_noise, by_effort, sound[mine])
        else:
            with np.errstate(all="ignore"):
                slopes = np.multiply(by_noise[..., None], batch.noise, out=batch.noise)
                if by_effort.any():
                    pull = 2 * simulator.time_step * batch.controls @ simulator.gram
                    slopes += by_effort[..., None] * pull
            slopes[:, ~sound[mine]] = 0
            self._pass.backward(slopes, sound[mine])
        return float(objectives[sound].mean())

    @property
    def _progress(self) -> float:
        return len(self.history) / max(self.settings.iterations, 1)

    def _learning_rate(self) -> float:
        peak = self.settings.learning_rate or _LEARNING_RATES[kind_of(self.policy.network)]
        warming = min(1, (len(self.history) + 1) / _WARM_UP)
        return peak * warming * 0.5**self._setbacks * (1 + math.cos(math.pi * self._progress)) / 2

    def _weights(self) -> Tensor:
        return parameters_to_vector(self._parameters).detach()

    def _pieces(self, vector: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        pieces = vector.split([part.numel() for part in self._parameters])
        for part, piece in zip(self._parameters, pieces, strict=True):
            yield part, piece.reshape(part.shape).to(part.dtype)

    def _check(self, objective: float, gradient_size: float) -> None:
        if not math.isfinite(gradient_size):
            raise DivergenceError("the gradient is not finite")
        idle = self.calibration.idle_objective
        if objective > _TOO_HIGH * max(
            abs(idle), abs(self.history[0] if self.history else objective)
        ):
            raise DivergenceError(
                f"the objective rose to {objective:.4g}, from {idle:.4g} with no control"
            )
        self._lowest = min(self._lowest, objective)
        if objective <= self._lowest + 0.2 * abs(self._lowest):
            self._last_good = self._weights()

    def _set_back(self, cause: DivergenceError) -> None:
        """Return to the last good policy. `tempered` may try again, at half the learning rate."""
        with torch.no_grad():
            for part, piece in self._pieces(self._last_good):
                part.copy_(piece)
        if self.settings.update == "tempered" and self._setbacks < _MOST_SETBACKS:
            self._setbacks += 1
            self._optimizer.state.clear()
            return
        mend = "Lower the learning rate or the time step"
        if self.settings.update == "paper":
            mend = "The paper's printed loss rewards ever larger controls: use --update tempered"
        raise DivergenceError(
            f"training diverged at iteration {len(self.history) + 1}: {cause}. {mend}"
        )

    def checkpoint(self) -> dict[str, Tensor]:
        """Everything that the next iteration depends on."""
        tensors = {f"policy.{name}": value for name, value in self.policy.state_dict().items()}
        for index, moments in self._optimizer.state_dict()["state"].items():
            tensors |= {f"adam.{index}.{name}": value for name, value in moments.items()}
        return tensors | {
            "history": torch.tensor(self.history, dtype=torch.float64),
            "last_good": self._last_good,
            "setbacks": torch.tensor(self._setbacks),
            "window": torch.tensor(self.calibration.window),
            "idle_objective": torch.tensor(self.calibration.idle_objective, dtype=torch.float64),
        }

    def _restore(self, tensors: dict[str, Tensor]) -> None:
        weights = {}
        moments: dict[int, dict[str, Tensor]] = {}
        for name, value in tensors.items():
            group, _, key = name.partition(".")
            if group == "policy":
                weights[key] = value
            elif group == "adam":
                index, _, key = key.partition(".")
                moments.setdefault(int(index), {})[key] = value
        self.policy.load_saved(weights)
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": moments})
        self.history, self._setbacks = tensors["history"].tolist(), int(tensors["setbacks"])
        self._last_good = tensors["last_good"].to(self.policy.mean.device)
        self.calibration = Calibration(int(tensors["window"]), float(tensors["idle_objective"]))
