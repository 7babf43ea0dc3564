"""Identify a linear model from each batch of pairs, and step on it within a trust region."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.natural import Step
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.probing import Traits, probe, traits_of
from idvrl_fem.learning.paired.refine.identification import IdentifiedModel
from idvrl_fem.learning.paired.refine.proposals import Proposals, swings_to_serve
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.learning.paired.refine.trust_region import promised, take
from idvrl_fem.learning.paired.refine.variants import VariantModels
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.linear_law import memory_for
from idvrl_fem.rollout.protocols import is_deterministic, rest_of
from idvrl_fem.rollout.statistics import has_one_path, usual_objective
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.text import number, percent

_METHODS = "planning", "policy iteration", "replaying the variants"
_PLANNING, _POLICY_ITERATION, _REPLAY = range(3)


@dataclass
class RefineState:
    """`validation` has the policy's costs. `least_size` stands in for an objective of zero.

    `trusts` are the longest parts of a step to try: for each method, of the feedback's step and
    of the course's. `gains` are those of the batches since the view last widened, and `promises`
    what their last steps promised, as shares of the objective. `promise` is the latest.
    """

    spread: Floats = blank()
    reach: Floats = blank()
    least_size: float = 0.0
    exploration: float = constants.EXPLORATION
    growth: float = constants.GROWTH
    horizon: int = 1
    ridge: float = constants.FIRST_RIDGE
    last_ridge: float = constants.LAST_RIDGE
    breadth: float = 0.1
    method: int = _PLANNING
    trusts: Floats = field(default_factory=lambda: np.ones((len(_METHODS), 2)))
    gains: Floats = blank()
    promises: Floats = blank()
    promise: float = 1.0
    was_searched: bool = False
    finished: bool = False
    validation: Floats = blank()
    curvature: Floats = blank()
    identified: IdentifiedModel = field(default_factory=IdentifiedModel)
    variants: VariantModels = field(default_factory=VariantModels)

    @property
    def is_out_of_batches(self) -> bool:
        return len(self.gains) >= constants.MOST_BATCHES

    def without_its_model(self) -> "RefineState":
        return replace(self, identified=IdentifiedModel(), variants=VariantModels())


class RefineStage:
    def __init__(self, runner: RolloutRunner) -> None:
        self.runner, self.state, path = runner, RefineState(), runner.path
        # If the readings cannot tell the state, the model remembers even if the policy does not.
        needed = memory_for(runner.simulator, path.projection.shape[1])
        self.known = Traits()
        self._memory = path.memory() if path.memory_size else needed

    @property
    def traits(self) -> Traits:
        if not self.known.are_known:
            self.known = traits_of(self.runner, self.state.reach)
        return self.known

    def begin(self, schedule: Floats | None = None) -> None:
        """With no feedback, from these controls or from rest."""
        runner, (steps, _, actuators) = self.runner, self.runner.shape
        policy, path, rest = runner.policy, runner.path, rest_of(runner.simulator)
        for part in (*path.parameters(), path.projection):
            part.zero_()
        with runner.in_variants():
            around = np.broadcast_to(rest, (steps, actuators)) if schedule is None else schedule
            spread, size = probe(runner, around)
            self.state = state = RefineState(spread, np.linalg.norm(spread, axis=0), 1e-12 * size)
            if schedule is not None:  # Exploring must not throw the rollouts out of its basin.
                wanted = policy.wanted_for(schedule[: len(path.schedule)])
                path.schedule.copy_(torch.tensor(wanted - rest))
                state.exploration, state.was_searched = constants.GENTLE_EXPLORATION, True
                state.spread = spread * np.sqrt(state.exploration / constants.EXPLORATION)
            state.validation = runner.validation()
        state.curvature = runner.metric.effort[None]
        # A law without the time can follow a plan only roughly.
        state.method = _PLANNING if policy.time_input else _POLICY_ITERATION
        if schedule is not None and np.isfinite(usual_objective(state.validation)):
            state.growth = np.inf  # A shorter view would undo what the search has found.

    def reopen(self) -> None:
        """Go on with the policy, on a plant that has changed a little."""
        self.state = state = self.state.without_its_model()
        state.gains, state.finished, state.trusts[_POLICY_ITERATION] = np.zeros(0), False, 1.0
        with self.runner.in_variants():
            state.validation = self.runner.validation()

    @property
    def is_nearly_settled(self) -> bool:
        state = self.state
        is_whole = state.horizon == self.runner.shape[0]
        return (
            is_whole
            and state.ridge < 100 * state.last_ridge
            and state.promise < 3 * constants.PRECISION
        )

    def iterate(self) -> PairedRollouts:
        runner, state = self.runner, self.state
        with runner.in_variants():
            if is_deterministic(runner.simulator):
                self._adjust_the_dither()
            paired = runner.paired(state.spread, to_identify=True)
            if runner.has_dither and runner.policy.time_input and has_one_path(paired.plain.costs):
                # The schedule does all the work, so gains on faint features are only a risk.
                state.last_ridge = constants.FIRST_RIDGE
            horizon = self._horizon(paired)
            sound = paired.sound(horizon)
            try:
                gain = self._improve(paired.cut(horizon, sound), sound) if sound.any() else None
            except np.linalg.LinAlgError:
                gain, self.state = None, state.without_its_model()
        state = self.state
        if gain is None:
            runner.journal.note("The rollouts run too wild to fit a model, so it explores less.")
            state.spread, state.ridge = state.spread / 4, self._lower_ridge()
        state.gains = np.append(state.gains, gain or 0.0)
        state.promises = np.append(state.promises, state.promise)[-constants.PATIENCE :]
        if self._has_stalled():
            # If the growth cannot be stopped, or was no growing mode, look further regardless.
            state.finished = horizon == runner.shape[0] or state.growth >= constants.GROWTH**4
            if not state.finished:
                runner.journal.note(f"It gains no more within {horizon} steps, and looks further.")
                state.growth, state.gains = state.growth * constants.GROWTH, np.zeros(0)
                state.identified.forget(0)
        return paired

    def _adjust_the_dither(self) -> None:
        """One path shows nothing of the gains, so without it steps that destabilise would pass."""
        runner, state = self.runner, self.state
        wanted = state.spread * np.sqrt(constants.DITHER / state.exploration)
        if not 0.5 < np.linalg.norm(runner.state.dither) / np.linalg.norm(wanted) < 2:
            runner.state.dither = wanted
            state.validation = runner.validation()

    def _horizon(self, paired: PairedRollouts) -> int:
        """On an unstable plant, the last steps would drown all else until the growth is stopped."""
        steps, horizon = self.runner.shape[0], paired.horizon(self.state.growth)
        # A plan can cope with growth that sets in late, and is never followed by a shorter view.
        is_late = horizon > steps / 2 and paired.sound(steps).mean() > 0.75
        return steps if self.runner.blocks and (is_late or self.state.horizon == steps) else horizon

    def _has_stalled(self) -> bool:
        state, patience = self.state, constants.PATIENCE
        # Each batch moves the fit by its share, so the error left is the step times their number.
        count = state.identified.count
        is_settled = count >= patience and count * state.promise < constants.PRECISION
        # Where the response varies, the model is rough, and polishing gains as much for less.
        least = constants.PRECISION / 10 if self.traits.is_steady else constants.AGREEMENT / 3
        if self.traits.is_steady and self.runner.policy.bounded and not self.runner.variants:
            least = constants.PRECISION  # It is rough too where controls meet their bounds.
        gain = state.gains[-patience:].sum() if len(state.gains) >= patience else np.inf
        is_stuck = gain < least
        # The trust region has collapsed: the model promises much, and the plant bears none out.
        is_wrong = state.horizon == self.runner.shape[0] and not self.traits.is_steady
        is_wrong &= gain < constants.COLLAPSED * min(1.0, state.promises.min())
        is_last_ridge = state.ridge == state.last_ridge
        return (is_last_ridge and (is_settled or is_stuck)) or state.is_out_of_batches or is_wrong

    def _lower_ridge(self, factor: float = 3.0) -> float:
        return float(np.clip(self.state.ridge / factor, self.state.last_ridge, 1))

    def _improve(self, paired: PairedRollouts, sound: Bools) -> float | None:
        """The share of the objective that was gained. None if the model is of no use."""
        state, runner, plain = self.state, self.runner, paired.plain
        size = max(abs(usual_objective(plain.costs)), state.least_size)
        batch, state.horizon = Transitions(paired, self._memory), len(paired.normals)
        cost_gaps = None if runner.blocks else paired.explored.state_costs - plain.state_costs
        state.identified.learn(batch, cost_gaps, runner.shape[0])
        model = state.identified.model(
            batch, runner.metric.effort, runner.blocks, size, not self.traits.is_steady
        )
        swings = swings_to_serve(state.identified, batch, state.breadth)
        proposals = Proposals(runner, paired, batch, model, swings)
        if runner.variants:
            # The model knows only the mean plant, and a law for that may ring on the variants.
            step = state.variants.best_step(runner, paired, batch, sound, state.ridge)
            proposals.evaluate_the_policy()
            state.trusts[_REPLAY] = 1.0
            gain, promise = self._follow(_REPLAY, [step] if step else [], size)
            is_borne_out = gain > constants.KEPT_PROMISE * promise or promise < constants.GOOD_STEP
            state.ridge = self._lower_ridge(10 if is_borne_out else 1 / 3)
        else:
            gain = self._take_turns(proposals, size)
        if proposals.curvature is None:
            return None
        left, state.curvature = float(np.clip(1 - gain, 0.01, 1)), proposals.curvature
        # What was learned under a much worse policy says little about the present one's states.
        state.identified.forget(left**4)
        self._explore(paired, size, left, proposals.is_whole)
        return gain

    def _take_turns(self, proposals: Proposals, size: float) -> float:
        """A method goes on while it pays. If it gains nothing, the other gets the same batch."""
        state, gain, promise = self.state, 0.0, 0.0
        ways = {_POLICY_ITERATION: proposals.by_policy_iteration}
        if proposals.is_whole and state.trusts[_PLANNING].max() > constants.SHORTEST:
            ways[_PLANNING] = proposals.by_planning
        for method in sorted(ways, key=lambda it: it != state.method):
            gain, promise = self._follow(method, ways[method](state.ridge), size)
            if len(ways) > 1:
                state.method = method if gain > constants.GOOD_STEP else 1 - method
            if gain > 0 or 0 < promise < constants.PRECISION:
                break
        if (left := max(gain, promise)) < constants.LONG_STRIDE:
            state.ridge = self._lower_ridge(10 if left < constants.PRECISION else 3)
        if state.trusts[_POLICY_ITERATION, 0] < 0.2:  # Too few states may have pinned the gain.
            state.breadth = min(1.0, 2 * state.breadth)
        return gain

    def _follow(self, method: int, steps: Iterable[Step], size: float) -> tuple[float, float]:
        """What the steps gained, and what they promised as far as they are now trusted."""
        state, gain, promise, lengths = self.state, 0.0, 0.0, []
        state.promise, trusts = 0.0, state.trusts[method]
        has_course = len(self.runner.path.schedule) > 1
        for part, step in enumerate(steps):
            # A dither is too faint to show what feedback gains, so that must only do no harm.
            is_unseen = self.runner.has_dither and has_course and part == 0
            shown = replace(step, promise=0.0) if is_unseen else step
            taken = take(self.runner, shown, trusts[part], state.validation, state.horizon, size)
            state.validation, trusts[part] = taken.validation, taken.trust
            if not has_course:  # Its one step is both.
                trusts[:] = taken.trust
            gain, promise = gain + taken.gain / size, promise + promised(step, taken.trust) / size
            state.promise += step.promise / size
            lengths.append(f"{taken.length:.2g}")
        if lengths:
            self.runner.journal.note(
                f"By {_METHODS[method]} over {state.horizon} steps, {percent(state.promise)} is "
                f"promised and {percent(min(gain, 1))} gained, at lengths {' and '.join(lengths)}. "
                f"The objective is {number(usual_objective(state.validation))}."
            )
        return min(gain, 1.0), promise

    def _explore(self, paired: PairedRollouts, size: float, left: float, is_whole: bool) -> None:
        """Steer the exploration's price to its share of what is `left` of the objective."""
        state = self.state
        extra = (paired.explored.costs - paired.plain.costs).sum(axis=0).mean()
        is_gentle = is_whole and (self.runner.blocks or state.was_searched)
        most = constants.GENTLE_EXPLORATION if is_gentle else constants.EXPLORATION
        factor = 0.25 if extra > 4 * most * size else 1.5
        state.exploration = float(np.clip(factor * state.exploration, 1e-4, most))
        cost = state.exploration * left * size / state.horizon
        state.spread = self.runner.metric.spread(state.curvature.mean(axis=0), cost)
