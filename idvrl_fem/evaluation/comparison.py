"""The policy beside its baselines, on its own noise. Searches use the cheaper plant."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from idvrl_fem.evaluation.evaluator import MOST_ROUGH_ROLLOUTS, Estimate, Evaluator, FieldEvaluator
from idvrl_fem.evaluation.pi_loops import Loop, PiLoops
from idvrl_fem.evaluation.richer import NOTABLE_GAIN, try_richer
from idvrl_fem.evaluation.robustness import over_the_ranges
from idvrl_fem.evaluation.rollouts import Case, EvaluationRollouts, mean_and_error
from idvrl_fem.evaluation.schedule import best_schedule
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import bounds_of
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.progress import doing

_LEAST_ITERATIONS, _MOST_SCHEDULE_ITERATIONS, _PRECISION = 20, 8, 0.01


class Baselines(NamedTuple):
    """For a run of so many `iterations`. Tuning is not worth its time after a mere trial, which
    a run that `ends_by_itself` never is.

    A richer policy is tried only for a run that `was_trained` just now. None is learned for a
    task too long for the policy itself to be learned on.
    """

    iterations: int
    loops: list[Loop]
    was_trained: bool = False
    may_learn: bool = True
    ends_by_itself: bool = False

    @property
    def are_worthwhile(self) -> bool:
        return self.ends_by_itself or self.iterations >= _LEAST_ITERATIONS


class Comparison:
    def __init__(self, evaluator: Evaluator, result: Estimate, settings: LearnerSettings) -> None:
        self._evaluator, self._result, self._settings = evaluator, result, settings
        self._cheap = evaluator.coarse or evaluator

    def objective(self, baseline: Case) -> float:
        """Infinite if any rollout blows up."""
        evaluator, own, objective = self._evaluator, self._result.sampled, self._result.objective
        if evaluator.coarse:
            found = evaluator.estimate(baseline, own.seed, MOST_ROUGH_ROLLOUTS)
            return math.inf if found.sampled.blown_up else found.objective
        sampled = EvaluationRollouts(own.simulator, baseline, own.seed, own.batch)
        while True:
            sampled.run_batch()
            if sampled.blown_up:
                return math.inf
            theirs, ours = sampled.pairs[:, 0], own.pairs[: len(sampled.pairs), 0]
            # The same luck befell both, as far as their costs are alike.
            share = min(1.0, theirs.mean() / ours.mean()) if ours.mean() > 0 else 0.0
            mean, error = mean_and_error(theirs - (share and share * (ours - objective)))
            is_clear = not error > max(_PRECISION * abs(mean), abs(mean - objective) / 10)
            has_enough = sampled.rollouts >= evaluator.counts(0)[1] and is_clear
            if has_enough or sampled.rollouts >= min(own.rollouts, MOST_ROUGH_ROLLOUTS):
                return mean

    def with_other_policies(
        self, policy: Policy, idle: float, baselines: Baselines
    ) -> dict[str, Any]:
        """A richer policy where that might gain, and a schedule where no exact one is known."""
        figures: dict[str, Any] = {"richer": None}
        figures["schedule_is_exact"] = self._evaluator.known.schedule is not None
        if not (baselines.are_worthwhile and baselines.may_learn):
            return figures
        if self._evaluator.is_slow(self._result):
            return figures
        simulator, settings, known = self._cheap.simulator, self._settings, self._cheap.known
        result = self._result.coarse or self._result
        least = known.sensor_optimal or (known.optimum and known.optimum.objective)
        might_gain = not least or least < result.objective - NOTABLE_GAIN * abs(result.objective)
        if baselines.was_trained and settings.explores and might_gain and not self._cheap.is_costly:
            with doing("Trying a policy with the time or a memory, for comparison"):
                objective = self._result.objective
                richer = try_richer(
                    simulator, policy, settings, objective, lambda it: self.objective(Case.of(it))
                )
            if richer:
                keys = "time", "memory", "objective"
                figures["richer"] = {key: getattr(richer, key) for key in keys}
                policy = richer.policy if richer.objective < objective else policy
        if not figures["schedule_is_exact"]:
            iterations = min(_MOST_SCHEDULE_ITERATIONS, baselines.iterations // 10)
            try:
                with doing("Optimising a schedule, for comparison"):
                    set_points, most = self._cheap.set_points, 0 if least else iterations
                    schedule = best_schedule(
                        simulator, policy, settings, set_points, most, result.objective
                    )
                tuned = self.objective(Case.of(schedule))
            except DivergenceError:
                tuned = math.inf
            may_idle = not np.clip(0, *bounds_of(simulator)).any()  # That is a schedule too.
            figures["schedule_objective"] = min(tuned, idle) if may_idle else tuned
        return figures

    def with_pi_loops(self, loops: list[Loop]) -> dict[str, Any]:
        """And both over the ranges."""
        assert isinstance(self._cheap, FieldEvaluator)
        own, cheap = self._result.sampled, self._cheap.simulator
        case = Case(repr(loops), lambda it, _: PiLoops(it, loops)) if loops else None
        figures = {"pi_objective": case and self.objective(case), "pi_loops": [*map(asdict, loops)]}
        controllers = own.case.on(cheap, own.batch), case.on(cheap, own.batch) if case else None
        return figures | over_the_ranges(cheap, *controllers, own.seed, own.batch)
