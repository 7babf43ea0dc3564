"""Run the policy that is being learned, in paired rollouts or alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from idvrl_fem.learning.paired.metric import Metric
from idvrl_fem.learning.paired.pairs import PairedRollouts, Trajectories, tame
from idvrl_fem.policy.compiled_pass import CompiledPass
from idvrl_fem.policy.linear_law import LinearLaw
from idvrl_fem.policy.passes import Pass, make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.protocols import Simulator, Threadable, error_blocks_of, variants_of
from idvrl_fem.rollout.rollouts import Rollouts, roll_out, seed_for, to_numpy
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.progress import side_by_side
from idvrl_fem.runtime.ranks import Ranks

_MOST_SAMPLES = 4000
_MOST_GAINS = 800
_Result = TypeVar("_Result")
_Job = Callable[[Simulator, Pass], _Result]


class RolloutRunner:
    """Runs the policy as it stands. Each rank simulates its share, and all get the whole result."""

    def __init__(
        self, simulator: Simulator, policy: Policy, ranks: Ranks, rollouts: int, seed: int
    ) -> None:
        assert policy.linear is not None
        self.path: LinearLaw = policy.linear
        self.policy, self.ranks = policy, ranks
        self.rollouts, self.seed, self._share = rollouts, seed, ranks.share(rollouts)
        self.mine = slice(self._share.start, self._share.stop)
        self.driver = make_pass(policy, simulator, len(self._share), keep=True)
        self._second_driver = cache(partial(make_pass, policy, simulator, len(self._share), True))
        self.use(simulator)
        self.shape = (simulator.steps, rollouts, len(simulator.gram))
        can_model = self.blocks and not policy.time_input and self.path.gains.numel() <= _MOST_GAINS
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
    ) -> Rollouts:
        driver.exploration = (
            None if exploration is None else exploration[:, self.mine].astype(np.float32)
        )
        return roll_out(simulator, driver, seed, self._share, after_step)

    def _own_trajectories(
        self, simulator: Any, driver: Pass, seed: int, exploration: Floats | None, with_errors: bool
    ) -> tuple[Floats, ...]:
        errors: Any = np.empty((self.shape[0], len(self._share), 0), np.float32)
        if with_errors and self.blocks:
            (simulator, latest), errors = simulator.revealing_errors(), []
            done = self._run_on(
                simulator, driver, seed, exploration, lambda _: errors.append(latest())
            )
        else:
            done = self._run_on(simulator, driver, seed, exploration)
        driven = driver.components(done.final), driver.wanted(), done.controls.astype(np.float32)
        return *driven, done.state_costs, done.costs, np.asarray(errors)

    def _joined(self, own: tuple[Floats, ...]) -> Trajectories:
        return Trajectories(*(self.ranks.gather(part, self.rollouts) for part in own))

    def _trajectories(self, seed: int, exploration: Floats) -> Trajectories:
        return self._joined(
            self._own_trajectories(self.simulator, self.driver, seed, exploration, False)
        )

    def paired(self, number: int, spread: Floats, with_errors: bool = False) -> PairedRollouts:
        """It explores with normals times `spread`. `driver` is left with the explored rollouts."""
        seed = seed_for(self.seed, "train", number)
        rng = np.random.default_rng(seed_for(self.seed, "explore", number))
        normals = rng.normal(size=self.shape)
        trajectories = partial(self._own_trajectories, seed=seed, with_errors=with_errors)
        plain, explored = self._both(
            partial(trajectories, exploration=None),
            partial(trajectories, exploration=normals @ spread),
        )
        return PairedRollouts(self._joined(plain), self._joined(explored), normals, spread)

    def validation(self, batches: int = 1) -> Floats:
        """Each step's cost, on noise that is always the same and is never learned from."""
        jobs = [
            partial(self._run_on, seed=seed_for(self.seed, "judge", number), exploration=None)
            for number in range(batches)
        ]
        done = [it for pair in map(self._both, jobs[::2], jobs[1::2]) for it in pair]
        if batches % 2:
            done.append(jobs[-1](self.simulator, self.driver))
        return np.hstack([self.ranks.gather(it.costs, self.rollouts) for it in done])

    def tried_on(self, simulator: Simulator, number: int) -> Floats:
        """Each step's cost on another simulator, under the noise of this number."""
        done = self._run_on(simulator, self.driver, seed_for(self.seed, "try", number), None)
        return self.ranks.gather(done.costs, self.rollouts)

    def network_inputs(self, spread: Floats, steps: int) -> Floats:
        """A sample of what the network would see within these steps, under exploration noise."""
        seed, every = seed_for(self.seed, "scale"), -(-steps * self.rollouts // _MOST_SAMPLES)
        exploration, kept = np.random.default_rng(seed).normal(size=self.shape) @ spread, []
        if self.policy.reads_memory:
            trajectories = self._trajectories(seed, exploration)
            inputs = self.path.memory().features(trajectories.components, trajectories.controls)
            inputs = inputs[:steps:every]
        else:

            def record(step: int, observation: Batch) -> Batch:
                if step in range(0, steps, every):
                    kept.append(np.array(to_numpy(observation)))
                return self.driver(step, observation)

            self.driver.exploration = exploration[:, self.mine].astype(np.float32)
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
        sound = tame(np.abs(trajectories.costs[:steps]).sum(axis=0))
        readings = self.ranks.gather(self.driver.inputs[:steps].cpu().numpy(), self.rollouts)
        return readings[:, sound], (trajectories.wanted - exploration)[:steps, sound]

    def window(self, number: int, spread: Floats, costs: Floats) -> int:
        """The steps that hold 98% of a pulse's effect on the plain rollouts' `costs`."""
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
