"""Batches of fresh rollouts under one controller, and the objective that they estimate."""

import hashlib
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from idvrl_fem.evaluation.moments import Moments
from idvrl_fem.evaluation.performance import Performance
from idvrl_fem.evaluation.sample import Camera, moments_in, stored_frames
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, Sized
from idvrl_fem.rollout.rollouts import Controller, idle, roll_out, to_numpy
from idvrl_fem.runtime.arrays import Arrays, Batch, Bools, Floats
from idvrl_fem.runtime.progress import cached
from idvrl_fem.simulation.simulator import FieldSimulator

WATCHED_ROLLOUTS = 200
_PRECISION, _PRECISION_BESIDE_OPTIMUM = 0.005, 0.002
_SAMPLES_FOR_A_TERM = 10


@dataclass(frozen=True)
class Case:
    """`on` gives the controller for a simulator and a batch. No other has its `name`."""

    name: str
    on: Callable[[Simulator, int], Controller]

    @classmethod
    def of(cls, policy: Policy) -> "Case":
        weights = b"".join(it.cpu().numpy().tobytes() for it in policy.state_dict().values())
        name = hashlib.sha256(weights).hexdigest()
        return cls(name, lambda simulator, batch: make_pass(policy, simulator, batch, keep=False))


IDLE = Case("idle", idle)


class ControlVariate(NamedTuple):
    """Rollouts whose objective is known, with its error.

    On the same noise they are a control variate, which removes most of the sampling error.
    """

    sampled: "EvaluationRollouts"
    objective: float
    error: float


class EvaluationRollouts:
    """`pairs` has the objective and the state cost, as means over each mirrored pair.

    The two of a pair are not independent. Pairs that blew up are counted, and left out. So many
    `detailed` rollouts are watched at every step.
    """

    def __init__(
        self, simulator: Simulator, case: Case, seed: int, batch: int, detailed: int = 0
    ) -> None:
        self.simulator, self.case, self.seed, self.batch = simulator, case, seed, batch
        self._controller, self._detailed = case.on(simulator, batch), detailed
        self.pairs, self._levels = np.empty((0, 2)), list[Floats]()
        self.seconds = 0.0
        self.state_costs, self.variances = np.zeros((2, simulator.steps))

    def _rolled_out(self) -> Arrays:
        return self._rolled_out_on(self.simulator)

    def _rolled_out_on(
        self, simulator: Simulator, before_step: Callable[[int], None] | None = None
    ) -> Arrays:
        first, variances = self.rollouts, np.zeros(self.simulator.steps)
        found: Arrays = {"variances": variances}

        def watched(step: int, observation: Batch) -> Batch:
            if step == 0 and isinstance(simulator, FieldSimulator):
                found["levels"] = simulator.levels()
            if first < self._detailed:
                variances[step] = to_numpy(observation).var(axis=0, dtype=float).sum()
            if before_step:
                before_step(step)
            return self._controller(step, observation)

        done = roll_out(simulator, watched, self.seed, range(first, first + self.batch))
        return found | {"objectives": done.objectives, "costs": done.state_costs}

    def _keep(self, found: Arrays, sound: Bools) -> None:
        self.state_costs += found["costs"][:, sound].sum(axis=1)
        self.variances += found["variances"]

    def run_batch(self) -> None:
        size = self.simulator.unknowns if isinstance(self.simulator, Sized) else 0
        key = (
            type(self).__name__,
            self.case.name,
            size,
            self.seed,
            self.rollouts,
            self.batch,
            self._detailed,
        )
        began, found = time.monotonic(), cached(repr(key), self._rolled_out)
        self.seconds += time.monotonic() - began
        totals = np.column_stack([found["objectives"], found["costs"].sum(axis=0)])
        self._keep(found, np.isfinite(totals).reshape(-1, 4).all(axis=1).repeat(2))
        self._levels.append(found.get("levels", np.zeros((0, self.batch)))[:, ::2])
        self.pairs = np.concatenate([self.pairs, totals.reshape(-1, 2, 2).mean(axis=1)])

    @property
    def rollouts(self) -> int:
        return 2 * len(self.pairs)

    @property
    def sound(self) -> Floats:
        return self.pairs[np.isfinite(self.pairs).all(axis=1)]

    @property
    def blown_up(self) -> int:
        return self.rollouts - 2 * len(self.sound)

    def estimate(
        self,
        least: int,
        most: int,
        control_variate: ControlVariate | None = None,
        seconds: float = math.inf,
    ) -> tuple[float, float]:
        """The objective and its standard error, from between so many rollouts.

        There are fewer if another batch would end after so many `seconds`.
        """
        while True:
            self.run_batch()
            values, precision, doubt = self.sound[:, 0], _PRECISION, 0.0
            if control_variate is not None:
                control_variate.sampled.run_batch()
                luck = control_variate.sampled.pairs[:, 0] - control_variate.objective
                is_sound = not (self.blown_up or control_variate.sampled.blown_up)
                if (
                    is_sound
                    and luck.std() > 1e-6 * abs(control_variate.objective)
                    and (values - luck).std() < values.std()
                ):
                    values, doubt = values - luck, control_variate.error
                    if not doubt and self.rollouts < most / 10:
                        precision = _PRECISION_BESIDE_OPTIMUM
            mean, error = mean_and_error(values)
            if not self.blown_up:
                mean, error = mean_over_ranges(values, np.hstack(self._levels))
            is_precise = not error > precision * abs(mean)
            is_late = (
                self.rollouts > 2 and self.seconds * (1 + self.batch / self.rollouts) > seconds
            )
            if is_late or (self.rollouts >= least and (is_precise or self.rollouts >= most)):
                return mean, math.hypot(error, doubt)


class FieldRollouts(EvaluationRollouts):
    """They also tell the `performance`. The `first` batch holds a film of its first rollout.

    `moments` are those of the fields, in the first `WATCHED_ROLLOUTS`.
    """

    simulator: FieldSimulator
    first: Arrays
    moments: Moments

    @cached_property
    def performance(self) -> Performance:
        return Performance(self.simulator)

    def _rolled_out(self) -> Arrays:
        camera = None
        if self.rollouts < WATCHED_ROLLOUTS:
            camera = Camera(
                self.simulator,
                stored_frames(self.simulator.plant, self.simulator.steps),
                int(not self.rollouts),
            )
        found = self._rolled_out_on(self.simulator.watched_by(self.performance), camera)
        return found | self.performance.taken() | (camera.film() if camera else {})

    def _keep(self, found: Arrays, sound: Bools) -> None:
        super()._keep(found, sound)
        self.performance.keep(sound, found)
        if not self.rollouts:
            self.first, self.moments = found, moments_in(found)
        elif self.rollouts < WATCHED_ROLLOUTS:
            self.moments = self.moments.joined(moments_in(found))

    def run_batch(self) -> None:
        self.performance.in_full = self.rollouts < self._detailed
        super().run_batch()


def mean_and_error(values: Floats) -> tuple[float, float]:
    if len(values) < 2:
        return math.nan, math.nan
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))


def mean_over_ranges(values: Floats, levels: Floats) -> tuple[float, float]:
    """The same, less what the luck of the ranges' draws explains. `levels` are even on [0, 1].

    Legendre's polynomials of those have a mean of zero, so they serve as control variates.
    """
    degree = 4
    while degree and math.comb(len(levels) + degree, degree) > len(values) / _SAMPLES_FOR_A_TERM:
        degree -= 1
    if not (len(levels) and degree):
        return mean_and_error(values)
    single, numbers = legendre.legvander(2 * levels - 1, degree), np.arange(len(levels))
    # Each choice of ranges, with an extra one that stands for none, makes a product.
    choices = itertools.combinations_with_replacement(range(len(levels) + 1), degree)
    degrees = (np.bincount(it, minlength=len(levels) + 1)[1:] for it in choices)
    terms = np.array([single[numbers, :, it].prod(axis=0) for it in degrees])
    weights = np.linalg.pinv(terms.T)
    # Each residual is that of a fit without its own sample, or the error would seem too small.
    residuals = (values - weights @ values @ terms) / (1 - (weights * terms).sum(axis=0))
    return float(weights[0] @ values), float(np.linalg.norm(weights[0] * residuals))
