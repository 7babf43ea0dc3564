"""The default learner, which explores with its own noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from idvrl_fem.learning.checkpoints import flattened, refill
from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.paired.model_based.stage import ModelBasedStage, ModelBasedState
from idvrl_fem.learning.paired.model_free.stage import ModelFreeStage
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.placement.protocols import MovableParts
from idvrl_fem.learning.paired.placement.search import PlacementSearch
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.networks import kind_of, usual_rate
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.rollout.statistics import mean_objective
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import Ranks

_MOST_ITERATIONS = 5000
_MOST_OPENING = 20
# Once the first stage has settled, it may give a truer simulator to go on with.
Finer = Callable[[Policy, PlacementSearch | None], Simulator | None]


@dataclass
class _Place:
    """`batches` numbers the noise, and `is_fitting` tells the stage."""

    batches: int = 0
    is_fitting: bool = True


class PairedTrainer:
    """Meets the `Trainer` protocol."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: LearnerSettings,
        ranks: Ranks,
        checkpoint: dict[str, Tensor] | None,
        movable: MovableParts | None = None,
        finer: Finer | None = None,
    ) -> None:
        self.policy, self.settings, self._finer = policy, settings, finer
        self._runner = runner = RolloutRunner(
            simulator, policy, ranks, settings.rollouts, settings.seed
        )
        self.driver, self._place = runner.driver, _Place()
        rate = settings.learning_rate or usual_rate(policy.network)
        self._model_based, self._model_free = ModelBasedStage(runner), ModelFreeStage(runner, rate)
        self.placement = (
            PlacementSearch(movable, self._model_based, self._fit, self._stage_for)
            if movable
            else None
        )
        self.history: list[float] = []
        self.standing: list[float] = []
        if checkpoint is not None:
            self.history += checkpoint["history"].tolist()
            self.standing += checkpoint["standing"].tolist()
            refill(self._place, "place", checkpoint)
            refill(self._stage.state, "stage", checkpoint)
            self._model_free.adam.restore(checkpoint)
            if self.placement:
                refill(self.placement.state, "placing", checkpoint)
        if movable and self.placement:
            runner.use(movable.at(self.placement.state.path[-1]))
        if checkpoint is None:
            with doing("Probing"):
                self._model_based.begin()
        # The first stage leaves the network alone, so for the user's own it counts as probing.
        if checkpoint is None and kind_of(policy.network) == "custom":
            while self._is_placing:
                self._iterate()
            last = self._place.batches + _MOST_OPENING - 1
            while self._place.is_fitting:
                self._iterate(is_last_fit=self._place.batches >= last)

    @property
    def simulator(self) -> Simulator:
        return self._runner.simulator

    @property
    def _is_placing(self) -> bool:
        return self.placement is not None and not self.placement.state.finished

    @property
    def _stage(self) -> ModelBasedStage | ModelFreeStage:
        return self._model_based if self._place.is_fitting else self._model_free

    @property
    def finished(self) -> bool:
        if self.settings.iterations is not None:
            return len(self.history) >= self.settings.iterations
        return self._model_free.state.finished or len(self.history) >= _MOST_ITERATIONS

    def _stage_for(self, simulator: Simulator) -> ModelBasedStage:
        settings = replace(self.settings, policy="fnn", time_input=True)
        policy = make_policy(simulator, settings, None).to(self.policy.offset.device)
        stage = ModelBasedStage(
            RolloutRunner(simulator, policy, self._runner.ranks, settings.rollouts, settings.seed)
        )
        stage.begin()
        return stage

    def _fit(self, stage: ModelBasedStage) -> PairedRollouts:
        with stage.runner.in_variants():
            paired = stage.runner.paired(self._place.batches, stage.state.spread, True)
            stage.iterate(paired)
        self._place.batches += 1
        return paired

    def _iterate(self, is_last_fit: bool = False) -> float:
        place = self._place
        if self.placement and self._is_placing:
            self.placement.iterate()
            return float(self.placement.state.objectives[-1])
        if place.is_fitting:
            paired = self._fit(self._model_based)
            is_over = self._model_based.state.finished or is_last_fit
            if is_over and self._finer and (simulator := self._finer(self.policy, self.placement)):
                self._runner.use(simulator)
                self._model_based.reopen()
            elif is_over:
                self._model_free.begin(self._model_based.state)
                place.is_fitting, self._model_based.state = False, ModelBasedState()
        else:
            paired = self._runner.paired(place.batches, self._model_free.state.spread)
            self._model_free.iterate(paired, place.batches)
            place.batches += 1
        return mean_objective(paired.plain.costs)

    def _standing(self) -> float:
        return mean_objective(self._stage.state.validation[:, : self.settings.rollouts])

    @np.errstate(all="ignore")
    def step(self) -> float:
        self.history.append(self._iterate())
        self.standing.append(self._standing())
        return self.history[-1]

    @np.errstate(all="ignore")
    def conclude(self) -> float:
        if self._place.is_fitting:
            recent_gain = self._model_based.state.promise * self._model_based.state.length
        else:
            self._model_free.conclude()
            recent_gain = self._model_free.recent_gain(2)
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
        if self.placement:
            tensors |= flattened(self.placement.state, "placing")
        return tensors | self._model_free.adam.checkpoint()
