"""The default learner, which explores with its own noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from idvrl_fem.errors import DivergenceError
from idvrl_fem.learning.fitted_stage import FittedStage, FittedState
from idvrl_fem.learning.networks import kind_of, usual_rate
from idvrl_fem.learning.placing import Placing
from idvrl_fem.learning.policy import Policy, make_policy
from idvrl_fem.learning.protocol import Simulator, Sites
from idvrl_fem.learning.sampled_stage import SampledStage
from idvrl_fem.learning.state import flattened, refill
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.twins import Rig, Twins, mean_objective
from idvrl_fem.model.settings import Training
from idvrl_fem.progress import doing

_MOST_ITERATIONS = 5000
_MOST_OPENING = 20
# Once the first stage has settled, it may give a truer simulator to go on with.
Finer = Callable[[Policy, Placing | None], Simulator | None]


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
        sites: Sites | None = None,
        finer: Finer | None = None,
    ) -> None:
        self.policy, self.settings, self._finer = policy, settings, finer
        self._rig = rig = Rig(simulator, policy, team, settings.rollouts, settings.seed)
        self.driver, self._place = rig.driver, _Place()
        rate = settings.learning_rate or usual_rate(policy.network)
        self._fitted, self._sampled = FittedStage(rig), SampledStage(rig, rate)
        self.placing = Placing(sites, self._fitted, self._fit, self._stage_for) if sites else None
        self.history: list[float] = []
        self.standing: list[float] = []
        if checkpoint is not None:
            self.history += checkpoint["history"].tolist()
            self.standing += checkpoint["standing"].tolist()
            refill(self._place, "place", checkpoint)
            refill(self._stage.state, "stage", checkpoint)
            self._sampled.descent.restore(checkpoint)
            if self.placing:
                refill(self.placing.state, "placing", checkpoint)
        if sites and self.placing:
            rig.use(sites.at(self.placing.state.path[-1]))
        if checkpoint is None:
            with doing("Probing"):
                self._fitted.begin()
        # The first stage leaves the network alone, so for the user's own it counts as probing.
        if checkpoint is None and kind_of(policy.network) == "custom":
            while self._is_placing:
                self._iterate()
            last = self._place.batches + _MOST_OPENING - 1
            while self._place.is_fitting:
                self._iterate(is_last_fit=self._place.batches >= last)

    @property
    def simulator(self) -> Simulator:
        return self._rig.simulator

    @property
    def _is_placing(self) -> bool:
        return self.placing is not None and not self.placing.state.finished

    @property
    def _stage(self) -> FittedStage | SampledStage:
        return self._fitted if self._place.is_fitting else self._sampled

    @property
    def finished(self) -> bool:
        if self.settings.iterations is not None:
            return len(self.history) >= self.settings.iterations
        return self._sampled.state.finished or len(self.history) >= _MOST_ITERATIONS

    def _stage_for(self, simulator: Simulator) -> FittedStage:
        settings = self.settings.replace(policy="fnn", time_input=True)
        policy = make_policy(simulator, settings, None).to(self.policy.offset.device)
        stage = FittedStage(
            Rig(simulator, policy, self._rig.team, settings.rollouts, settings.seed)
        )
        stage.begin()
        return stage

    def _fit(self, stage: FittedStage) -> Twins:
        with stage.rig.in_variants():
            twins = stage.rig.twins(self._place.batches, stage.state.spread, True)
            stage.iterate(twins)
        self._place.batches += 1
        return twins

    def _iterate(self, is_last_fit: bool = False) -> float:
        place = self._place
        if self.placing and self._is_placing:
            self.placing.iterate()
            return float(self.placing.state.objectives[-1])
        if place.is_fitting:
            twins = self._fit(self._fitted)
            is_over = self._fitted.state.finished or is_last_fit
            if is_over and self._finer and (simulator := self._finer(self.policy, self.placing)):
                self._rig.use(simulator)
                self._fitted.reopen()
            elif is_over:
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
        if self.placing:
            tensors |= flattened(self.placing.state, "placing")
        return tensors | self._sampled.descent.checkpoint()
