"""Run the policy that is being learned, in paired rollouts or alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.journal import Journal
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.metric import Metric
from idvrl_fem.learning.paired.pairs import PairedRollouts, Trajectories
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.compiled_pass import CompiledPass
from idvrl_fem.policy.linear_law import LinearLaw
from idvrl_fem.policy.passes import Pass, make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.protocols import Simulator, Threadable, error_blocks_of, variants_of
from idvrl_fem.rollout.rollouts import Rollouts, roll_out, seed_for, to_numpy
from idvrl_fem.rollout.statistics import sound_rollouts
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.progress import side_by_side
from idvrl_fem.runtime.ranks import Ranks

_Result = TypeVar("_Result")
_Job = Callable[[Simulator, Pass], _Result]


@dataclass
class RunnerState:
    """`batches` numbers the noise of the pairs. Validation explores with the spread `dither`."""

    batches: int = 0
    dither: Floats = blank()


class RolloutRunner:
    """Runs the policy as it stands. Each rank simulates its share, and all get the whole result."""

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        settings: LearnerSettings,
        ranks: Ranks,
        journal: Journal,
    ) -> None:
        assert policy.linear is not None
        self.path: LinearLaw = policy.linear
        self.policy, self.ranks, self.journal, self.state = policy, ranks, journal, RunnerState()
        self.rollouts = rollouts = settings.rollouts
        self.seed, self._share = settings.seed, ranks.share(rollouts)
        self.mine = slice(self._share.start, self._share.stop)
        self.driver = make_pass(policy, simulator, len(self._share), keep=True)
        self._second_driver = cache(partial(make_pass, policy, simulator, len(self._share), True))
        self.use(simulator)
        self.shape = (simulator.steps, rollouts, len(simulator.gram))
        can_model = (
            self.blocks
            and not policy.time_input
            and self.path.gains.numel() <= constants.MOST_GAINS
        )
        self.variants = min(variants_of(simulator), rollouts // 2) if can_model else 0

    def use(self, simulator: Simulator) -> None:
        """From now on. It has the same steps, readings and number of controls."""
        self.simulator, self.metric = simulator, Metric(simulator)
        self.blocks, self._double = error_blocks_of(simulator), None
        if isinstance(self.driver, CompiledPass) and isinstance(simulator, Threadable):
            self._double = simulator.copy_for_a_thread(len(self._share))

    @contextmanager
    def in_variants(self) -> Iterator[None]:
        plain: Any = self.simulator, self._double
        if self.variants:
            self.simulator, self._double = (it and it.in_variants(self.variants) for it in plain)
        try:
            yield
        finally:
            self.simulator, self._double = plain

    def _both(self, first: _Job[_Result], second: _Job[_Result]) -> tuple[_Result, _Result]:
        """At once, if the simulator has a double. `driver` is left with the second's rollouts."""
        own = self.simulator, self.driver
        if self._double is None:
            return first(*own), second(*own)
        other = self._double, self._second_driver()
        return side_by_side(partial(first, *other), partial(second, *own))

    def _run(self, seed: int, exploration: Floats | None = None) -> Rollouts:
        return self._run_on(self.simulator, self.driver, seed, exploration)

    def _run_on(
        self,
        simulator: Simulator,
        driver: Pass,
        seed: int,
        exploration: Floats | None,
        after_step: Any = None,
        after_bounds: bool = False,
    ) -> Rollouts:
        driver.after_bounds = after_bounds
        driver.exploration = (
            None if exploration is None else exploration[:, self.mine].astype(np.float32)
        )
        return roll_out(simulator, driver, seed, self._share, after_step)

    def _own_trajectories(
        self, simulator: Any, driver: Pass, seed: int, exploration: Floats | None, to_identify: bool
    ) -> tuple[Floats, ...]:
        errors: Any = np.empty((self.shape[0], len(self._share), 0), np.float32)
        after_step = None
        if to_identify and self.blocks:
            (simulator, latest), errors = simulator.revealing_errors(), []
            after_step = lambda _: errors.append(latest())  # noqa: E731
        after_bounds = to_identify and exploration is not None
        done = self._run_on(simulator, driver, seed, exploration, after_step, after_bounds)
        components = driver.components(done.final)[..., : self.path.live_components]
        driven = components, driver.wanted(), done.controls.astype(np.float32)
        return *driven, done.state_costs, done.costs, np.asarray(errors)

    def _joined(self, own: tuple[Floats, ...]) -> Trajectories:
        return Trajectories(*(self.ranks.gather(part, self.rollouts) for part in own))

    def _trajectories(self, seed: int, exploration: Floats) -> Trajectories:
        return self._joined(
            self._own_trajectories(self.simulator, self.driver, seed, exploration, False)
        )

    def paired(self, spread: Floats, to_identify: bool = False) -> PairedRollouts:
        """The next batch, which explores with normals times `spread`. `driver` is left with it.

        Pairs `to_identify` the plant record its errors, and explore even a control at its bound.
        """
        number, self.state.batches = self.state.batches, self.state.batches + 1
        seed = seed_for(self.seed, "train", number)
        rng = np.random.default_rng(seed_for(self.seed, "explore", number))
        normals = rng.normal(size=self.shape)
        trajectories = partial(self._own_trajectories, seed=seed, to_identify=to_identify)
        plain, explored = self._both(
            partial(trajectories, exploration=None),
            partial(trajectories, exploration=normals @ spread),
        )
        return PairedRollouts(self._joined(plain), self._joined(explored), normals, spread)

    @property
    def has_dither(self) -> bool:
        return bool(self.state.dither.size)

    def _dither(self) -> Floats | None:
        if not self.has_dither:
            return None
        normals = np.random.default_rng(seed_for(self.seed, "dither")).normal(size=self.shape)
        # In mirrored pairs, a slope of the cost cancels, and only the loop's response is left.
        normals[:, 1::2] = -normals[:, :-1:2]
        return np.asarray(normals @ self.state.dither)

    def validation(self, batches: int = 1) -> Floats:
        """Each step's cost, on noise that is always the same and is never learned from."""
        dither = self._dither()
        jobs = [
            partial(self._run_on, seed=seed_for(self.seed, "judge", number), exploration=dither)
            for number in range(batches)
        ]
        done = [it for pair in map(self._both, jobs[::2], jobs[1::2]) for it in pair]
        if batches % 2:
            done.append(jobs[-1](self.simulator, self.driver))
        return np.hstack([self.ranks.gather(it.costs, self.rollouts) for it in done])

    def tried_on(self, simulator: Simulator, number: int) -> tuple[Floats, Floats]:
        """Each step's cost and controls on another simulator, under the noise of this number."""
        done = self._run_on(simulator, self.driver, seed_for(self.seed, "try", number), None)
        gather = partial(self.ranks.gather, rollouts=self.rollouts)
        return gather(done.costs), gather(done.controls)

    def open_loop(
        self,
        simulator: Simulator,
        controls: Floats,
        seed: int,
        readings: list[Floats] | None = None,
    ) -> Floats:
        """Each step's cost under controls shaped (steps, rollouts, actuators), with no policy.

        The readings after each step are added to the list as one array.
        """
        count = max(controls.shape[1], 2 * self.ranks.size)
        share, seen = self.ranks.share(count), []
        own = controls[:, np.array(share) % controls.shape[1]]

        def controller(step: int, observation: Batch) -> Floats:
            if readings is not None and step:
                seen.append(to_numpy(observation).reshape(len(share), -1).astype(np.float32))
            return np.asarray(own[min(step, len(own) - 1)])

        done = roll_out(simulator, controller, seed, share)
        if readings is not None:
            controller(len(own), done.final)
            readings.append(self.ranks.gather(np.array(seen), count)[:, : controls.shape[1]])
        return self.ranks.gather(done.costs, count)[:, : controls.shape[1]]

    def network_inputs(self, spread: Floats, steps: int) -> Floats:
        """A sample of what the network would see within these steps, under exploration noise."""
        seed, every = (
            seed_for(self.seed, "scale"),
            -(-steps * self.rollouts // constants.MOST_SAMPLES),
        )
        exploration, kept = np.random.default_rng(seed).normal(size=self.shape) @ spread, []
        if self.policy.reads_memory:
            found = self._trajectories(seed, exploration)
            blank = self.path.projection.shape[1] - self.path.live_components
            components = np.pad(found.components, ((0, 0), (0, 0), (0, blank)))
            inputs = self.path.memory().features(components, found.controls)
            inputs = inputs[:steps:every]
        else:

            def record(step: int, observation: Batch) -> Batch:
                if step in range(0, steps, every):
                    kept.append(np.array(to_numpy(observation)))
                return self.driver(step, observation)

            self.driver.exploration = exploration[:, self.mine].astype(np.float32)
            self.driver.after_bounds = False
            roll_out(self.simulator, record, seed, self._share)
            inputs = self.ranks.gather(np.array(kept), self.rollouts)
        inputs = inputs.reshape(-1, *inputs.shape[2:])
        return np.asarray(inputs[np.isfinite(inputs.reshape(len(inputs), -1)).all(axis=1)])

    def demonstration(self, spread: Floats, steps: int) -> tuple[Floats, Floats]:
        """Readings under exploration noise, and the controls that the policy wanted for them."""
        assert isinstance(self.driver, TorchPass)
        seed = seed_for(self.seed, "demonstrate")
        exploration = np.random.default_rng(seed).normal(size=self.shape) @ spread
        trajectories = self._trajectories(seed, exploration)
        sound = sound_rollouts(np.abs(trajectories.costs[:steps]).sum(axis=0))
        readings = self.ranks.gather(self.driver.inputs[:steps].cpu().numpy(), self.rollouts)
        return readings[:, sound], (trajectories.wanted - exploration)[:steps, sound]

    def window(self, spread: Floats, costs: Floats) -> int:
        """The steps that hold 98% of a pulse's effect on the last plain rollouts' `costs`."""
        number = self.state.batches - 1
        steps, rollouts = len(costs), np.arange(self.rollouts)
        rng, exploration = np.random.default_rng(number), np.zeros(self.shape)
        firsts, lags = rollouts * (steps // 2) // self.rollouts, np.arange(steps - steps // 2)
        exploration[firsts, rollouts] = rng.normal(size=self.shape[1:]) @ spread
        perturbed = self._run(seed_for(self.seed, "train", number), exploration).costs
        effects = np.abs(self.ranks.gather(perturbed, self.rollouts)[:steps] - costs)
        effects = effects[firsts + lags[:, None], rollouts]
        effect = np.nan_to_num(effects / effects.sum(axis=0)).sum(axis=1)
        lag = int(np.searchsorted(np.cumsum(effect), 0.98 * effect.sum())) + 1
        # An effect that lasts to the end may last longer still.
        return lag + 1 if effect.any() and lag < 0.8 * len(effect) else steps
