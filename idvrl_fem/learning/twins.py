"""Rollouts in twins: two share the plant's noise, and the second also gets the learner's own."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from idvrl_fem.arrays import Batch, Bools, Floats
from idvrl_fem.learning.compiled_pass import CompiledPass, Pass, make_pass
from idvrl_fem.learning.linear_path import LinearPath
from idvrl_fem.learning.metric import Metric
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator, error_blocks_of, variants_of
from idvrl_fem.learning.rollouts import Rollouts, roll_out, seed_for, to_numpy
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.torch_pass import TorchPass
from idvrl_fem.learning.updates import sound_rollouts
from idvrl_fem.progress import side_by_side

# The growth, from half the time to the whole, that marks a growing mode. t⁴ stays below it.
GROWTH = 30.0
# A twin that costs this many times the median is about to blow up.
_WILD = 100.0
_SHORTEST_HORIZON = 4
_MOST_SAMPLES = 4000
_MOST_GAINS = 800
_Result = TypeVar("_Result")
_Job = Callable[[Simulator, Pass], _Result]


@dataclass(frozen=True)
class Tape:
    """Arrays shaped (steps, rollouts, ...). `components` also has the state after the last step."""

    components: Floats
    wanted: Floats
    controls: Floats
    state_costs: Floats
    costs: Floats
    errors: Floats

    def cut(self, steps: int, rollouts: Any) -> "Tape":
        parts = [getattr(self, field.name) for field in fields(self)]
        return Tape(
            parts[0][: steps + 1, rollouts], *(part[:steps, rollouts] for part in parts[1:])
        )


@dataclass(frozen=True)
class Twins:
    """The nudges of `explored` were the standard `normals` times `spread`."""

    plain: Tape
    explored: Tape
    normals: Floats
    spread: Floats

    def horizon(self, growth: float, policy: Policy) -> int:
        gaps = np.square(self.explored.components[1:] - self.plain.components[1:]).sum(axis=2)
        # Nudges that a bound holds back open no gap, so it would seem to grow once they pass.
        passed = np.square(policy.bound_slope(self.explored.wanted)).mean(axis=(1, 2)).cumsum()
        gaps /= (passed / np.arange(1, len(passed) + 1) + 1e-30)[:, None]
        return min(horizon(tape.costs, gaps, growth) for tape in (self.plain, self.explored))

    def sound(self, steps: int) -> Bools:
        """Leave out twins that blew up within these steps, or are about to."""
        sizes = np.abs(self.plain.costs[:steps]).sum(axis=0)
        sizes += np.abs(self.explored.costs[:steps]).sum(axis=0)
        for tape in (self.plain, self.explored):
            sizes[~np.isfinite(tape.components[steps]).all(axis=1)] = np.nan
        return tame(sizes)

    def cut(self, steps: int, sound: Bools) -> "Twins":
        kept = slice(None) if sound.all() else sound
        tapes = (tape.cut(steps, kept) for tape in (self.plain, self.explored))
        return Twins(next(tapes), next(tapes), self.normals[:steps, kept], self.spread)


def tame(sizes: Floats) -> Bools:
    finite = np.isfinite(sizes)
    return np.asarray(sizes <= _WILD * np.median(sizes[finite]) if finite.any() else finite)


def horizon(costs: Floats, gaps: Floats, growth: float) -> int:
    """The steps before a growing mode drowns all else, or a quarter of the rollouts blow up.

    That is when both the cost and the squared gap between twins are `growth` times what they were
    at half the time. The cost alone also jumps with a target, and the gap alone after a delay.
    """
    steps = np.arange(len(costs))
    sizes = np.nan_to_num(np.abs([costs, gaps]), nan=np.inf, posinf=np.inf)
    peaks = np.maximum.accumulate(np.quantile(sizes, 0.75, axis=2, method="higher"), axis=1)
    halves = peaks[:, steps // 2]
    has_grown = ((peaks > growth * halves) & (halves > 0)).all(axis=0) & (
        steps >= _SHORTEST_HORIZON
    )
    # A plant at rest shows no growth in its cost. Then it counts if the gap's is exponential.
    first, *later = np.diff(np.log(peaks[1, np.outer([1, 2, 3, 4], steps) // 4] + 1e-300), axis=0)
    is_even = np.all([np.abs(it - first) < 0.3 * first for it in later], axis=0)
    has_grown |= is_even & (2 * first > math.log(growth))
    ends = has_grown | np.isinf(peaks).any(axis=0)
    return int(ends.argmax()) if ends.any() else len(costs)


def gain_over(before: Floats, after: Floats) -> tuple[float, float]:
    """The mean fall of the objective on common noise, and its standard error.

    The arguments hold each step's cost. Blowing up less often outweighs any cost.
    """
    totals = np.array([before.sum(axis=0), after.sum(axis=0)])
    finite = np.array([sound_rollouts(row) for row in totals])
    if fewer := int(finite[1].sum() - finite[0].sum()):
        return math.copysign(math.inf, fewer), 0.0
    if not finite.all(axis=0).any():
        return -math.inf, 0.0
    falls = np.where(finite.all(axis=0), totals[0] - totals[1], 0)
    pairs = np.add.reduceat(falls, np.arange(0, len(falls), 2))
    return float(falls.mean()), float(pairs.std() * math.sqrt(len(pairs)) / len(falls))


def mean_objective(costs: Floats) -> float:
    """Over the rollouts that did not blow up. Infinite if most did."""
    totals = costs.sum(axis=0)
    finite = sound_rollouts(totals)
    return float(totals[finite].mean()) if finite.mean() >= 0.5 else math.inf


class Rig:
    """Runs the policy as it stands. Each rank simulates its share, and all get the whole result."""

    def __init__(
        self, simulator: Simulator, policy: Policy, team: Team, rollouts: int, seed: int
    ) -> None:
        assert policy.linear is not None
        self.path: LinearPath = policy.linear
        self.policy, self.team = policy, team
        self.rollouts, self.seed, self._share = rollouts, seed, team.share(rollouts)
        self.mine = slice(self._share.start, self._share.stop)
        self.driver = make_pass(policy, simulator, len(self._share), keep=True)
        self._second_driver = cache(partial(make_pass, policy, simulator, len(self._share), True))
        self.use(simulator)
        self.shape = (simulator.steps, rollouts, len(simulator.gram))
        can_replay = (
            self.blocks and not policy.time_input and self.path.gains.numel() <= _MOST_GAINS
        )
        self.variants = min(variants_of(simulator), rollouts // 2) if can_replay else 0

    def use(self, simulator: Simulator) -> None:
        """From now on. It has the same steps, readings and number of controls."""
        self.simulator, self.metric = simulator, Metric(simulator)
        self.blocks, self._double = error_blocks_of(simulator), None
        if isinstance(self.driver, CompiledPass) and hasattr(simulator, "copy_for_a_thread"):
            self._double = simulator.copy_for_a_thread(len(self._share))

    def in_variants(self) -> ExitStack:
        stack = ExitStack()
        simulators: Any = self.simulator, self._double
        for simulator in filter(None, simulators if self.variants else ()):
            stack.enter_context(simulator.in_variants(self.variants))
        return stack

    def _both(self, first: _Job[_Result], second: _Job[_Result]) -> tuple[_Result, _Result]:
        """At once, if the simulator has a double. `driver` is left with the second's rollouts."""
        own = self.simulator, self.driver
        if self._double is None:
            return first(*own), second(*own)
        other = self._double, self._second_driver()
        return side_by_side(partial(first, *other), partial(second, *own))

    def _run(self, seed: int, nudges: Floats | None = None) -> Rollouts:
        return self._run_on(self.simulator, self.driver, seed, nudges)

    def _run_on(
        self,
        simulator: Simulator,
        driver: Pass,
        seed: int,
        nudges: Floats | None,
        after_step: Any = None,
    ) -> Rollouts:
        driver.nudges = None if nudges is None else nudges[:, self.mine].astype(np.float32)
        return roll_out(simulator, driver, seed, self._share, after_step)

    def _own_tape(
        self, simulator: Any, driver: Pass, seed: int, nudges: Floats | None, with_errors: bool
    ) -> tuple[Floats, ...]:
        errors: Any = np.empty((self.shape[0], len(self._share), 0), np.float32)
        if with_errors and self.blocks:
            with simulator.revealing_errors() as latest:
                errors = []
                done = self._run_on(
                    simulator, driver, seed, nudges, lambda _: errors.append(latest())
                )
        else:
            done = self._run_on(simulator, driver, seed, nudges)
        driven = driver.components(done.final), driver.wanted(), done.controls.astype(np.float32)
        return *driven, done.state_costs, done.costs, np.asarray(errors)

    def _joined(self, own: tuple[Floats, ...]) -> Tape:
        return Tape(*(self.team.gather(part, self.rollouts) for part in own))

    def _tape(self, seed: int, nudges: Floats) -> Tape:
        return self._joined(self._own_tape(self.simulator, self.driver, seed, nudges, False))

    def twins(self, number: int, spread: Floats, with_errors: bool = False) -> Twins:
        """Nudges are normals times `spread`. `driver` is left with the explored rollouts."""
        seed = seed_for(self.seed, "train", number)
        rng = np.random.default_rng(seed_for(self.seed, "explore", number))
        normals = rng.normal(size=self.shape)
        tape = partial(self._own_tape, seed=seed, with_errors=with_errors)
        plain, explored = self._both(
            partial(tape, nudges=None), partial(tape, nudges=normals @ spread)
        )
        return Twins(self._joined(plain), self._joined(explored), normals, spread)

    def judged(self, batches: int = 1) -> Floats:
        """Each step's cost, on noise that is always the same and is never learned from."""
        jobs = [
            partial(self._run_on, seed=seed_for(self.seed, "judge", number), nudges=None)
            for number in range(batches)
        ]
        done = [it for pair in map(self._both, jobs[::2], jobs[1::2]) for it in pair]
        if batches % 2:
            done.append(jobs[-1](self.simulator, self.driver))
        return np.hstack([self.team.gather(it.costs, self.rollouts) for it in done])

    def tried_on(self, simulator: Simulator, number: int) -> Floats:
        """Each step's cost on another simulator, under the noise of this number."""
        done = self._run_on(simulator, self.driver, seed_for(self.seed, "try", number), None)
        return self.team.gather(done.costs, self.rollouts)

    def network_inputs(self, spread: Floats, steps: int) -> Floats:
        """A sample of what the network would see within these steps, under nudges."""
        seed, every = seed_for(self.seed, "scale"), -(-steps * self.rollouts // _MOST_SAMPLES)
        nudges, kept = np.random.default_rng(seed).normal(size=self.shape) @ spread, []
        if self.policy.reads_memory:
            tape = self._tape(seed, nudges)
            inputs = self.path.memory().features(tape.components, tape.controls)
            inputs = inputs[:steps:every]
        else:

            def record(step: int, observation: Batch) -> Batch:
                if step in range(0, steps, every):
                    kept.append(np.array(to_numpy(observation)))
                return self.driver(step, observation)

            self.driver.nudges = nudges[:, self.mine].astype(np.float32)
            roll_out(self.simulator, record, seed, self._share)
            inputs = self.team.gather(np.array(kept), self.rollouts)
        inputs = inputs.reshape(-1, *inputs.shape[2:])
        return np.asarray(inputs[np.isfinite(inputs.reshape(len(inputs), -1)).all(axis=1)])

    def demonstration(self, spread: Floats, steps: int) -> tuple[Floats, Floats]:
        """Readings under nudges, and the controls that the policy wanted for them."""
        assert isinstance(self.driver, TorchPass)
        seed = seed_for(self.seed, "demonstrate")
        nudges = np.random.default_rng(seed).normal(size=self.shape) @ spread
        tape = self._tape(seed, nudges)
        sound = tame(np.abs(tape.costs[:steps]).sum(axis=0))
        readings = self.team.gather(self.driver.inputs[:steps].cpu().numpy(), self.rollouts)
        return readings[:, sound], (tape.wanted - nudges)[:steps, sound]

    def window(self, number: int, spread: Floats, costs: Floats) -> int:
        """The steps that hold 98% of a nudge's effect on the plain twins' `costs`."""
        steps, rollouts = len(costs), np.arange(self.rollouts)
        rng, nudges = np.random.default_rng(number), np.zeros(self.shape)
        firsts, lags = rollouts * (steps // 2) // self.rollouts, np.arange(steps - steps // 2)
        nudges[firsts, rollouts] = rng.normal(size=self.shape[1:]) @ spread
        nudged = self._run(seed_for(self.seed, "train", number), nudges).costs
        effects = np.abs(self.team.gather(nudged, self.rollouts)[:steps] - costs)
        effects = effects[firsts + lags[:, None], rollouts]
        effect = np.nan_to_num(effects / effects.sum(axis=0)).sum(axis=1)
        lag = int(np.searchsorted(np.cumsum(effect), 0.98 * effect.sum())) + 1
        # An effect that lasts to the end may last longer still.
        return lag + 1 if effect.any() and lag < 0.8 * len(effect) else steps
