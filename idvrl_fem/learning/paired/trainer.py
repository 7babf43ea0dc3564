"""The default learner: probe, refine from each start that the search gives, and polish the best."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from idvrl_fem.learning.checkpoints import flattened, refill
from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.journal import Journal, Outcome
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.actor_critic.stage import ActorCriticStage
from idvrl_fem.learning.paired.migration import from_format_2
from idvrl_fem.learning.paired.placement.protocols import MovableParts
from idvrl_fem.learning.paired.placement.search import PlacementSearch
from idvrl_fem.learning.paired.polish.stage import PolishStage
from idvrl_fem.learning.paired.refine.stage import RefineStage, RefineState
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.learning.paired.search.stage import SearchStage
from idvrl_fem.learning.paired.warm_start import Earlier, begin_from
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.networks import kind_of, usual_rate
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.rollout.statistics import usual_objective
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import Ranks

_log = Log(__name__)
_STAGES = "placement", "search", "refine", "polish", "actor-critic"
_PLACEMENT, _SEARCH, _REFINE, _POLISH, _ACTOR_CRITIC = range(5)
# Once refining has settled, it may give a truer simulator to go on with.
Finer = Callable[[Policy, PlacementSearch | None], Simulator | None]


@dataclass
class _Progress:
    """`expected` is the objective of the run that this one started from."""

    stage: int = _REFINE
    expected: float = math.nan


class PairedTrainer:
    """Meets the `Trainer` protocol."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: LearnerSettings,
        ranks: Ranks,
        journal: Journal,
        checkpoint: dict[str, Tensor] | None = None,
        movable: MovableParts | None = None,
        finer: Finer | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        self.policy, self.settings, self._finer, self._journal = policy, settings, finer, journal
        self._runner = runner = RolloutRunner(simulator, policy, settings, ranks, journal)
        self.driver, self._progress = runner.driver, _Progress()
        self._refine = RefineStage(runner)
        self._search = SearchStage(self._refine)
        self._actor_critic = ActorCriticStage(self._refine)
        self._polish = PolishStage(runner, settings.learning_rate or usual_rate(policy.network))
        self.placement = (
            PlacementSearch(movable, self._refine, self._stage_for) if movable else None
        )
        self.history: list[float] = []
        self.standing: list[float] = []
        if checkpoint is not None:
            self._restore(checkpoint)
            return
        with doing("Probing"):
            if earlier and not self.placement and begin_from(self._refine, earlier.policy):
                self._progress.expected = earlier.objective
                # The user's network has all the feedback, which leaves no gain to refine.
                self._refine.state.finished = not runner.path.width
            else:
                self._refine.begin()
                if self.placement or (
                    not self._actor_critic.is_wanted and self._search.goes_first()
                ):
                    self._progress.stage = _PLACEMENT if self.placement else _SEARCH
        journal.reach(self._standing())

    @property
    def simulator(self) -> Simulator:
        return self._runner.simulator

    @property
    def is_polishing(self) -> bool:
        return self._progress.stage == _POLISH

    @property
    def finished(self) -> bool:
        if self.settings.iterations is not None:
            return len(self.history) >= self.settings.iterations
        return self._polish.state.finished or len(self.history) >= constants.MOST_ITERATIONS

    @np.errstate(all="ignore")
    def step(self) -> float:
        # Only polishing trains a network, so for the user's own all before it is one iteration.
        while kind_of(self.policy.network) == "custom" and not self.is_polishing:
            self._iterate()
        self.history.append(self._iterate())
        self.standing.append(self._standing())
        return self.history[-1]

    @np.errstate(all="ignore")
    def rough_out(self, iterations: int, schedule: Floats | None) -> None:
        """In place of training: refine each start so many times at most, and leave the best.

        A `schedule` is the only start. A second one must be ahead even before it is refined.
        """
        refine, search = self._refine, self._search
        if schedule is not None:
            refine.begin(schedule)
        elif self._progress.stage == _SEARCH:
            search.iterate()
        while True:
            for _ in range(iterations):
                if not (refine.state.finished or refine.is_nearly_settled):
                    refine.iterate()
            if schedule is not None or search.state.searches or not search.wants_another():
                break
            search.iterate(bar=self._standing())
        self._return_to_the_best()

    def _iterate(self) -> float:
        progress, refine = self._progress, self._refine
        self._journal.enter(_STAGES[progress.stage])
        if self.placement and progress.stage == _PLACEMENT:
            self.placement.iterate()
            objective = float(self.placement.state.objectives[-1])
            progress.stage = _REFINE if self.placement.state.finished else _PLACEMENT
        elif progress.stage == _SEARCH:
            with doing("Searching"):
                self._search.iterate()
            objective, progress.stage = usual_objective(refine.state.validation), _REFINE
        elif progress.stage == _REFINE:
            is_over = refine.state.finished
            costs = refine.state.validation if is_over else refine.iterate().plain.costs
            objective = usual_objective(costs)
            is_over = refine.state.finished or self._search.has_met_the_best()
            if is_over or self._actor_critic.takes_over():
                self._go_on_from_refining()
        elif progress.stage == _ACTOR_CRITIC:
            with doing("Learning an actor and a critic"):
                objective = self._actor_critic.iterate()
            if self._actor_critic.state.finished:
                self._go_on_from_refining()
        else:
            objective = usual_objective(self._polish.iterate().plain.costs)
        self._journal.reach(self._standing())
        return objective

    def _stays_in_its_basin(self) -> bool:
        """That of the earlier run. A search could not return to a policy with a network."""
        expected, objective = self._progress.expected, self._standing()
        if self._search.state.searches or math.isnan(expected):
            return False
        is_near = objective < expected + constants.SAME_BASIN * abs(expected)
        if not is_near and self.policy.uses_network:
            _log.warning(
                "the objective is far above the earlier run's, and no other basin was sought. "
                "Compare with a run that starts afresh"
            )
        return is_near or self.policy.uses_network

    def _go_on_from_refining(self) -> None:
        is_warm = self._stays_in_its_basin()
        has_actor = self._actor_critic.is_wanted
        if has_actor and not self._actor_critic.state.finished:
            self._progress.stage = _ACTOR_CRITIC
        elif not (is_warm or has_actor) and self._search.wants_another():
            self._progress.stage = _SEARCH
        elif self._finer and (simulator := self._finer(self.policy, self.placement)):
            self._journal.note("The coarser mesh is wrong about this policy, and is refined.")
            self._runner.use(simulator)
            self._refine.reopen()
        else:
            self._journal.reach(self._standing())
            self._journal.enter(_STAGES[_POLISH])
            self._polish.begin(self._refine.state, is_warm)
            self._progress.stage, self._refine.state = _POLISH, RefineState()

    def _stage_for(self, simulator: Simulator) -> RefineStage:
        settings, ranks = replace(self.settings, policy="fnn", time_input=True), self._runner.ranks
        policy = make_policy(simulator, settings, None).to(self.policy.offset.device)
        stage = RefineStage(RolloutRunner(simulator, policy, settings, ranks, Journal(ranks)))
        stage.begin()
        return stage

    def _standing(self) -> float:
        if self.is_polishing:
            return usual_objective(self._polish.state.validation[:, : self.settings.rollouts])
        best = self._search.state.best if self._search.is_ahead() else self._refine.state
        return usual_objective(best.validation)

    def _return_to_the_best(self) -> None:
        if self.is_polishing:
            self._polish.return_to_the_best()
        elif self._actor_critic.is_running:
            self._actor_critic.return_to_the_best()
        elif self._search.is_ahead():
            self._search.return_to_the_best()

    @contextmanager
    def at_its_best(self) -> Iterator[None]:
        present = deepcopy(self.policy.state_dict())
        self._return_to_the_best()
        try:
            yield
        finally:
            self.policy.load_state_dict(present)

    @np.errstate(all="ignore")
    def conclude(self) -> Outcome:
        if self.is_polishing:
            self._polish.conclude()
            recent_gain = self._polish.recent_gain(2)
            self.standing[-1:] = [self._standing()] * bool(self.standing)
            self._journal.reach(self._standing())
        else:
            recent_gain = self._refine.state.promise
            self._return_to_the_best()
        if math.isinf(self._standing()):
            raise DivergenceError(
                f"after {len(self.history)} iterations, most rollouts still blow up. Shorten the "
                "time step, give the actuators more reach or wider bounds, or train for longer"
            )
        search = self._search.state
        was_searching = bool(len(search.objectives)) and not search.finished
        was_searching |= self._actor_critic.is_wanted and not self.is_polishing
        return Outcome(recent_gain, search.objectives.tolist(), search.is_confirmed, was_searching)

    def _states(self) -> dict[str, object]:
        states = {"progress": self._progress, "runner": self._runner.state}
        states |= {"refine": self._refine.state, "search": self._search.state}
        states |= {"polish": self._polish.state, "traits": self._refine.known}
        states |= {"actor_critic": self._actor_critic.state} if self._actor_critic.is_wanted else {}
        return states | ({"placing": self.placement.state} if self.placement else {})

    def checkpoint(self) -> dict[str, Tensor]:
        tensors = flattened(self.history, "history") | flattened(self.standing, "standing")
        for name, state in self._states().items():
            tensors |= flattened(state, name)
        adam = self.is_polishing and self._polish.adam
        return tensors | (adam.checkpoint() if adam else {})

    def _restore(self, checkpoint: dict[str, Tensor]) -> None:
        self.history += checkpoint["history"].tolist()
        self.standing += checkpoint["standing"].tolist()
        if "place.is_fitting" in checkpoint:
            checkpoint = from_format_2(checkpoint)
            note = "This run began under an earlier learner. It goes on from its stored policy."
            _log.info("%s", note)
            self._journal.note(note)
        for name, state in self._states().items():
            refill(state, name, checkpoint)
        if self.is_polishing and self._polish.adam:
            self._polish.adam.restore(checkpoint)
        if self.placement:
            self.placement.take_up()
