"""Multistart: search for other basins, until two independent starts agree on the best one."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.refine.stage import RefineStage, RefineState
from idvrl_fem.learning.paired.search.population import Population
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import Simulator, bounds_of, nominal_of, rest_of, work_of
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.rollout.statistics import gain_over, usual_objective
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number

_log = Log(__name__)


@dataclass
class SearchState:
    """`objectives` are those of the refined starts. The best has the `law` and the state `best`.

    `reach` is the size of the probing noise at rest.
    """

    reach: Floats = blank()
    objectives: Floats = blank()
    law: Floats = blank()
    best: RefineState = field(default_factory=RefineState)
    searches: int = 0
    is_confirmed: bool = False
    finished: bool = False


class SearchStage:
    def __init__(self, refine: RefineStage) -> None:
        self._refine, self._runner, self.state = refine, refine.runner, SearchState()
        steps, _, actuators = self._runner.shape
        self._knots = min(constants.SEARCH_KNOTS, steps) if self._runner.policy.time_input else 1
        self._rounds = int(
            np.clip(self._knots * actuators, constants.LEAST_ROUNDS, constants.ROUNDS)
        )

    @property
    def _tensors(self) -> list[torch.Tensor]:
        """All that probing and refining set."""
        policy, path = self._runner.policy, self._runner.path
        return [*path.parameters(), path.centre, path.projection, policy.softness]

    def _budget(self) -> tuple[int, int]:
        """The population and the rounds that one search can afford."""
        rollouts = constants.SEARCH_WORK / work_of(self._runner.simulator)
        share = min(1.0, math.sqrt(rollouts / constants.POPULATION / self._rounds))
        size = int(share * constants.POPULATION) // constants.PROBES * constants.PROBES
        return size, min(self._rounds, int(rollouts / max(size, 1)))

    def _is_needed(self) -> bool:
        """Decided once, beside the start from rest."""
        state, (size, rounds) = self.state, self._budget()
        if not (state.reach.size or state.finished):
            state.reach, state.finished = self._refine.state.reach, self._refine.traits.is_linear
            is_too_small = size < constants.LEAST_POPULATION or rounds < constants.LEAST_ROUNDS
            if is_too_small and not state.finished:
                note = "A rollout is too costly to search for other basins than the nearest."
                _log.info("%s", note)
                self._runner.journal.note(note)
                state.finished = True
        return not state.finished

    def goes_first(self) -> bool:
        """Whether rollouts blow up at rest, so that there is little to refine."""
        blows_up = math.isinf(usual_objective(self._refine.state.validation))
        return blows_up and self._is_needed()

    def iterate(self, bar: float = math.inf) -> None:
        """Give the refining stage its next start, unless that costs more than the `bar`."""
        state, runner = self.state, self._runner
        seed, simulator = seed_for(runner.seed, "search", state.searches), runner.simulator
        nominal, (size, rounds) = nominal_of(simulator), self._budget()
        schedule, objective = Population(
            lambda controls: runner.open_loop(nominal, controls, seed),
            (simulator.steps, self._knots),
            bounds_of(simulator),
            state.reach,
            np.random.default_rng(seed),
        ).evolve(rest_of(simulator), size, rounds)
        state.searches += 1
        found = f"The best of {rounds} rounds of {size} schedules costs {number(objective)}"
        if objective > bar:
            self._finish()
        elif self._has_a_settled_best() and self._leads_to_the_best(nominal, schedule, seed):
            runner.journal.note(f"{found}, and lies in the basin of the best start.")
            state.is_confirmed = True
            self._finish()
        else:
            runner.journal.note(f"{found}. It is the next start.")
            self._refine.begin(schedule)

    def _has_a_settled_best(self) -> bool:
        """A start that ran out of batches tells nothing of how low its basin lies."""
        return bool(len(self.state.objectives)) and not self.state.best.is_out_of_batches

    def _leads_to_the_best(self, nominal: Simulator, schedule: Floats, seed: int) -> bool:
        """The hill-valley test: from there to the best start's controls, the way is downhill."""
        self.return_to_the_best()
        goal = self._runner.tried_on(nominal, 0)[1].mean(axis=1, keepdims=True)
        shares = np.linspace(0, 1, constants.PROBES)[:, None]
        way = schedule[:, None] + shares * (goal - schedule[:, None])
        costs = self._runner.open_loop(nominal, way, seed).sum(axis=0)
        rises = costs - np.minimum.accumulate(costs)
        return bool((rises <= constants.LOW_HILL * abs(costs[-1])).all())

    def has_met_the_best(self) -> bool:
        """Whether this start is coming to rest just above the best, and has no more to tell."""
        refined, close = self._refine.state, constants.AGREEMENT / 3
        is_slow = len(refined.gains) > 1 and refined.gains[-2:].sum() < close
        if self.state.finished or not (is_slow and self._has_a_settled_best()):
            return False
        gain = gain_over(self.state.best.validation, refined.validation)[0]
        return bool(0 <= -gain < close * abs(usual_objective(self.state.best.validation)))

    def wants_another(self) -> bool:
        """Weigh the start that has just been refined. If it was the last, return to the best."""
        if not self._is_needed():
            return False
        state, refined = self.state, self._refine.state
        objective, is_best = usual_objective(refined.validation), not len(state.objectives)
        state.objectives = np.append(state.objectives, objective)
        verdict = "the first"
        if not is_best:
            gain, error = gain_over(state.best.validation, refined.validation)
            is_best, size = gain > 0, float(np.abs(state.objectives).min())
            agrees = math.isfinite(objective) and abs(gain) < constants.AGREEMENT * size + error
            state.is_confirmed = agrees and not (
                refined.is_out_of_batches and state.best.is_out_of_batches
            )
            verdict = "as good as the best" if agrees else "better" if is_best else "worse"
        self._runner.journal.note(f"This start ends at {number(objective)}, and is {verdict}.")
        if is_best:
            state.law = weights_of(self._tensors).cpu().numpy()
            state.best = refined.without_its_model()
        if state.is_confirmed or len(state.objectives) >= constants.MOST_STARTS:
            self._finish()
        return not state.finished

    def _finish(self) -> None:
        state = self.state
        self.return_to_the_best()
        self._refine.state, state.best, state.law = state.best, RefineState(), np.zeros(0)
        state.finished = True

    def is_ahead(self) -> bool:
        """Whether an earlier start is better than the present one is so far."""
        earlier, present = self.state.best.validation, self._refine.state.validation
        return bool(earlier.size) and gain_over(earlier, present)[0] < 0

    def return_to_the_best(self) -> None:
        set_weights(self._tensors, torch.from_numpy(self.state.law))
