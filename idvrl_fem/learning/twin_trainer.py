"""The default learner, which explores with its own noise."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from idvrl_fem.errors import DivergenceError
from idvrl_fem.learning.fitted_stage import EXPLORATION, FittedStage, FittedState
from idvrl_fem.learning.metric import Metric
from idvrl_fem.learning.networks import kind_of, usual_rate
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.probing import probe
from idvrl_fem.learning.protocol import Simulator
from idvrl_fem.learning.sampled_stage import SampledStage
from idvrl_fem.learning.state import flattened, refill
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.twins import Rig, mean_objective
from idvrl_fem.model.settings import Training

_MOST_ITERATIONS = 5000
_MOST_OPENING = 20


@dataclass
class _Place:
    """`batches` numbers the noise, and `is_fitting` tells the stage."""

    batches: int = 0
    is_fitting: bool = True


class TwinTrainer:
    """Meets the `Trainer` protocol."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: Training,
        team: Team,
        checkpoint: dict[str, Tensor] | None,
    ) -> None:
        self.simulator, self.policy, self.settings = simulator, policy, settings
        self._rig = rig = Rig(simulator, policy, team, settings.rollouts, settings.seed)
        self.driver, metric, self._place = rig.driver, Metric(simulator), _Place()
        rate = settings.learning_rate or usual_rate(policy.network)
        self._fitted, self._sampled = FittedStage(rig, metric), SampledStage(rig, metric, rate)
        self.history: list[float] = []
        self.standing: list[float] = []
        if checkpoint is not None:
            self.history += checkpoint["history"].tolist()
            self.standing += checkpoint["standing"].tolist()
            refill(self._place, "place", checkpoint)
            refill(self._stage.state, "stage", checkpoint)
            self._sampled.descent.restore(checkpoint)
            return
        with rig.in_variants():
            self._fitted.begin(*probe(simulator, policy, settings.seed, EXPLORATION))
        # The first stage leaves the network alone, so for the user's own it counts as probing.
        while self._place.is_fitting and kind_of(policy.network) == "custom":
            self._iterate(is_last_fit=self._place.batches + 1 >= _MOST_OPENING)

    @property
    def _stage(self) -> FittedStage | SampledStage:
        return self._fitted if self._place.is_fitting else self._sampled

    @property
    def finished(self) -> bool:
        if self.settings.iterations is not None:
            return len(self.history) >= self.settings.iterations
        return self._sampled.state.finished or len(self.history) >= _MOST_ITERATIONS

    def _iterate(self, is_last_fit: bool = False) -> float:
        place = self._place
        if place.is_fitting:
            with self._rig.in_variants():
                twins = self._rig.twins(place.batches, self._fitted.state.spread, True)
                self._fitted.iterate(twins)
            if self._fitted.state.finished or is_last_fit:
                self._sampled.begin(self._fitted.state)
                place.is_fitting, self._fitted.state = False, FittedState()
        else:
            twins = self._rig.twins(place.batches, self._sampled.state.spread)
            self._sampled.iterate(twins, place.batches)
        place.batches += 1
        return mean_objective(twins.plain.costs)

    def _standing(self) -> float:
        return mean_objective(self._stage.state.judged[:, : self.settings.rollouts])

    @np.errstate(all="ignore")
    def step(self) -> float:
        self.history.append(self._iterate())
        self.standing.append(self._standing())
        return self.history[-1]

    @np.errstate(all="ignore")
    def conclude(self) -> float:
        if self._place.is_fitting:
            recent_gain = self._fitted.state.promise * self._fitted.state.length
        else:
            self._sampled.conclude()
            recent_gain = self._sampled.recent_gain(2)
            self.standing[-1:] = [self._standing()] * bool(self.standing)
        if math.isinf(self._standing()):
            raise DivergenceError(
                f"after {len(self.history)} iterations, most rollouts still blow up. Shorten the "
                "time step, give the actuators more reach or wider bounds, or train for longer"
            )
        return recent_gain

    def checkpoint(self) -> dict[str, Tensor]:
        tensors = flattened(self._place, "place") | flattened(self._stage.state, "stage")
        tensors |= flattened(self.history, "history") | flattened(self.standing, "standing")
        return tensors | self._sampled.descent.checkpoint()
