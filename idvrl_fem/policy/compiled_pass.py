"""A policy with a built-in network on our own kernels, for the CPU."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from idvrl_fem.compute import linear_law as kernels
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import padded
from idvrl_fem.policy.compiled_network import CompiledNetwork, filled_up
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runtime.arrays import Batch, Bools, Floats


class CompiledPass:
    """Does what `TorchPass` does. It reads the policy's tensors at each rollout's first step."""

    def __init__(self, policy: Policy, simulator: Simulator, rollouts: int, keep: bool) -> None:
        self._policy, self._rollouts, self._steps = policy, rollouts, simulator.steps
        self._make_network = partial(CompiledNetwork, policy, simulator, rollouts, keep)
        self.exploration: Floats | None = None
        self.after_bounds = False
        zeros, width = Host(np.float32).zeros, padded(rollouts)
        steps, actuators, path = simulator.steps if keep else 1, len(policy.offset), policy.linear
        self._wanted = zeros(steps * actuators, width).reshape(steps, actuators, width)
        self._controls, self._linear = zeros(actuators, width), zeros(actuators + 3, width)
        self._law_step: Callable[[int, Floats], Floats] = lambda step, readings: readings
        if path is not None:
            readings, self._count = path.projection.shape
            self._centred = zeros(readings, width)
            self._features = zeros(max(path.width, self._count), width)
            rows, kept = self._count + 3, steps + keep
            self._components = zeros(kept * rows, width).reshape(kept, rows, width)
            self._places = (np.arange(len(path.knots)) @ path.hats(simulator.steps)).tolist()
            self._law_step = self._follow_the_law

    @cached_property
    def _network(self) -> CompiledNetwork:
        return self._make_network()

    def _load(self) -> None:
        """A torch module is slow to give its attributes, so no step asks it for any."""
        policy, path = self._policy, self._policy.linear
        self._bounds = (policy.bounds.numpy(), policy.softness.numpy()) if policy.bounded else None
        self._offset, self._is_silent = policy.offset.numpy()[:, None], not policy.uses_network
        self._memory = path.memory() if path is not None and policy.law_remembers else None
        if not self._is_silent:
            self._network.load()
        if path is not None:
            self._live = 1 + int(np.flatnonzero(path.projection.any(dim=0)).max(initial=0))
            self._projection = path.centre.numpy(), filled_up(path.projection.T[: self._live], 0)
            gains = path.gains.numpy()
            self._gains = np.pad(gains, ((0, 0), (0, -gains.shape[1] % 4), (0, 0)))
            self._schedule = filled_up(
                path.schedule[np.arange(self._steps).clip(max=len(path.schedule) - 1)], 1
            )
            self._features[:] = 0
            self._seen = self._features[:, : self._rollouts] if policy.reads_memory else None

    def _project(self, step: int, readings: Floats) -> Floats:
        out = self._components[step % len(self._components)]
        kernels.project(readings, *self._projection, self._centred, out)
        return np.asarray(out[: self._live])

    def _follow_the_law(self, step: int, readings: Floats) -> Floats:
        """Returns the network's inputs."""
        self._features[: self._live] = self._project(step, readings)
        law = self._gains, self._places[step], self._schedule[step]
        kernels.feed_back(*law, self._features, self._linear)
        return readings if self._seen is None else self._seen

    def _columns(self, observation: Batch) -> Floats:
        return np.asarray(observation).reshape(self._rollouts, -1).T

    def __call__(self, step: int, observation: Batch) -> Batch:
        if step == 0:
            self._load()
        used, wanted = self._rollouts, self._wanted[step % len(self._wanted)]
        inputs, controls = self._law_step(step, self._columns(observation)), self._controls
        np.add(self._linear[:-3], self._offset, out=wanted)
        if not self._is_silent:
            wanted += self._network(step, inputs)
        if self.exploration is not None and not self.after_bounds:
            wanted[:, :used] += self.exploration[step].T
        if self._bounds:
            kernels.bound(wanted, *self._bounds, controls)
        else:
            controls[:] = wanted
        if self.exploration is not None and self.after_bounds:
            controls[:, :used] += self.exploration[step].T
            if self._bounds:
                least, greatest = self._bounds[0][..., None]
                np.minimum(np.maximum(controls, least, out=controls), greatest, out=controls)
        if self._memory:
            self._memory.advance(self._features, controls, self._features[self._count :])
        return controls[:, :used].T

    def wanted(self) -> Floats:
        return np.array(self._wanted[:, :, : self._rollouts].mT, order="C")

    def components(self, final: Batch) -> Floats:
        self._project(self._steps, self._columns(final))
        found = np.zeros((self._steps + 1, self._rollouts, self._count), np.float32)
        found[..., : self._live] = self._components[:, : self._live, : self._rollouts].mT
        return found

    def backward(self, slopes: Floats, sound: Bools) -> None:
        self._network.backward(slopes, sound)
