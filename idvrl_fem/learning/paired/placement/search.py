"""Learn where the actuators and the sensors should be, in rounds with refining the policy.

A policy that is best for its places need not change, to first order, when they move. So the
objective's slope in a place is a paired difference again: one policy, one noise, two places.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.placement.candidates import CandidateModel
from idvrl_fem.learning.paired.placement.protocols import Candidates, MovableParts
from idvrl_fem.learning.paired.refine.stage import RefineStage
from idvrl_fem.rollout.protocols import Simulator, bounds_of
from idvrl_fem.rollout.statistics import gain_over, usual_objective
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.text import number


@dataclass
class PlacementState:
    """`path` has the places after each round, and `objectives` their validation objectives.

    `probed` are the places for which the policy's readings were last chosen.
    """

    path: Floats = blank()
    objectives: Floats = blank()
    probed: Floats = blank()
    strides: Floats = blank()
    moves: Floats = blank()
    quiet_rounds: int = 0
    finished: bool = False


class PlacementSearch:
    """`stage_for` begins to refine a policy of its own, on another simulator."""

    def __init__(
        self,
        parts: MovableParts,
        stage: RefineStage,
        stage_for: Callable[[Simulator], RefineStage],
    ) -> None:
        self._parts, self._runner, self._stage = parts, stage.runner, stage
        self._stage_for, places = stage_for, parts.places
        strides = np.full((len(places), 1), constants.FIRST_STRIDE * parts.size)
        self.state = PlacementState(places[None], probed=places, strides=strides, moves=0 * places)
        self.take_up()

    def take_up(self) -> None:
        """Put the runner where the state has got to."""
        self._runner.use(self._parts.at(self.state.path[-1]))

    def iterate(self) -> None:
        state = self.state
        if not len(state.objectives):
            self._settle(self._stage)
            state.objectives = np.array([self._objective()])
        elif len(state.objectives) == 1 and (places := self._best_candidates()) is not None:
            self._go_to(places)
            if not state.objectives[-1] < state.objectives[0]:
                state.path, state.objectives = state.path[:1], state.objectives[:1]
                self._go_to(state.path[0])
        else:
            self._descend()

    def _objective(self) -> float:
        batches = math.ceil(constants.VALIDATION_ROLLOUTS / max(self._runner.rollouts, 50))
        return usual_objective(self._runner.validation(batches))

    def _settle(self, stage: RefineStage) -> None:
        while not (stage.state.finished or stage.is_nearly_settled):
            stage.iterate()

    def _go_to(self, places: Floats, afresh: bool = False) -> None:
        state, stage, objective = self.state, self._stage, np.inf
        self._runner.use(self._parts.at(places))
        if not (afresh or np.abs(places - state.probed).max() > constants.FAR * self._parts.size):
            stage.reopen()
            for count in range(constants.REFITS):
                stage.iterate()
                if count and stage.is_nearly_settled:
                    break
            objective = self._objective()
        # The policy may not bear the move, as when the loop turns unstable.
        if self._is_worse(objective, state.objectives[-1], constants.AGREEMENT):
            stage.begin()
            self._settle(stage)
            state.probed, objective = places, self._objective()
        state.path = np.concatenate([state.path, places[None]])
        state.objectives = np.append(state.objectives, objective)
        where = "; ".join(", ".join(map(number, it)) for it in places)
        self._runner.journal.note(
            f"With the parts at {where}, the objective is {number(objective)}."
        )

    @staticmethod
    def _is_worse(objective: float, other: float, share: float) -> bool:
        return objective == np.inf or objective > other + share * abs(other)

    def _best_candidates(self) -> Floats | None:
        candidates: Candidates | None = self._parts.candidates()
        if candidates is None:
            return None
        stage = self._stage_for(candidates.simulator)
        runner, steps = stage.runner, candidates.simulator.steps
        while not stage.state.finished and (
            stage.state.horizon < steps or stage.state.identified.count < 1
        ):
            stage.iterate()
        batches = [runner.paired(stage.state.spread, to_identify=True) for _ in range(3)]
        batches = [it.cut(steps, it.sound(steps)) for it in batches if it.sound(steps).any()]
        if not (batches and runner.blocks):
            return None
        model = CandidateModel(
            batches, runner.blocks, runner.metric.effort, bounds_of(runner.simulator)
        )
        chosen, places = (
            model.best_choice(candidates.fixed, candidates.options),
            self.state.path[0].copy(),
        )
        places[: len(chosen)] = [own[k] for own, k in zip(candidates.places, chosen, strict=True)]
        return places if any(chosen) else None

    def _slope(self, part: int) -> Floats:
        """High gains may not bear a move as large as a grain, and a blow-up tells no slope."""
        for share in constants.SLOPE_REACHES:
            slope, worst = self._difference(part, share * self._parts.grains[part])
            if not self._is_worse(worst, self.state.objectives[-1], constants.BORNE):
                break
        return slope

    def _difference(self, part: int, distance: float) -> tuple[Floats, float]:
        """From as many batches as it takes to know its direction. With the worst objective met."""
        places, parts, runner = self.state.path[-1], self._parts, self._runner
        reach = distance * np.eye(places.shape[1])
        ends = np.array(
            [
                [parts.allowed(part, places[part] + it * sign, places[part]) for sign in (1, -1)]
                for it in reach
            ]
        )
        tried = np.tile(places, (*ends.shape[:2], 1, 1))
        tried[:, :, part] = ends
        simulators = [[parts.at(it) for it in pair] for pair in tried]
        unmixing, found = np.linalg.pinv(ends[:, 0] - ends[:, 1], rtol=0.2), []
        for count in range(1, constants.MOST_SLOPE_BATCHES + 1):
            noise, steps = (
                constants.MOST_SLOPE_BATCHES * len(self.state.path) + count,
                self._stage.state.horizon,
            )
            costs = [[runner.tried_on(it, noise)[0][:steps] for it in pair] for pair in simulators]
            found.append(np.nan_to_num([gain_over(*it) for it in costs], posinf=1e30, neginf=-1e30))
            change, error = np.mean(found, axis=0).T
            if np.linalg.norm(error) < 0.4 * np.sqrt(count) * np.linalg.norm(change):
                break
        return unmixing @ change, max(usual_objective(it) for pair in costs for it in pair)

    def _descend(self) -> None:
        """Each part strides downhill: farther while it keeps its way, and less after a turn."""
        state, parts, places = self.state, self._parts, self.state.path[-1]
        slopes = np.array([self._slope(part) for part in range(len(places))])
        ways = -slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)

        def stepped() -> Floats:
            goals = enumerate(zip(places + state.strides * ways, places, strict=True))
            return np.array([parts.allowed(part, *it) for part, it in goals])

        moves = stepped() - places
        sizes = np.linalg.norm(moves, axis=1) * np.linalg.norm(state.moves, axis=1)
        turns = (moves * state.moves).sum(axis=1) / (sizes + 1e-300)
        factors = np.interp(turns, [-0.5, 0, 0.7], [0.45, 1.0, 1.3])[:, None]
        state.strides = (state.strides * factors).clip(max=constants.LONGEST_STRIDE * parts.size)
        state.moves = (goal := stepped()) - places
        promise = -(slopes * state.moves).sum() / abs(state.objectives[-1])
        # Parts that zigzag down a valley take short strides, and still get on.
        drift = np.abs(goal - state.path[-constants.QUIET_MOVES - 1 :][0]).max()
        is_quiet = (
            promise < constants.WORTH_A_MOVE or drift < constants.SHORTEST_STRIDE * parts.size
        )
        state.quiet_rounds = state.quiet_rounds + 1 if is_quiet else 0
        state.finished = (
            state.quiet_rounds >= constants.QUIET_MOVES or len(state.path) >= constants.MOST_MOVES
        )
        if state.finished and self._is_worse(state.objectives[-1], state.objectives.min(), 0.02):
            goal = state.path[state.objectives.argmin()]
        self._go_to(goal, afresh=state.finished)
