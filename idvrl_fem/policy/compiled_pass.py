"""A policy with a built-in network on our own kernels, for the CPU."""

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
        if path is not None:
            readings, count = path.projection.shape
            self._centred, self._projected = zeros(readings, width), zeros(count + 3, width)
            self._features = zeros(max(path.width, count), width)
            self._components = np.empty((steps + 1, rollouts, count), np.float32)
            self._places = np.arange(len(path.knots)) @ path.hats(simulator.steps)

    @cached_property
    def _network(self) -> CompiledNetwork:
        return self._make_network()

    def _load(self) -> None:
        policy, path = self._policy, self._policy.linear
        self._bounds = policy.bounds.numpy(), policy.softness.numpy()
        self._offset, self._is_silent = policy.offset.numpy()[:, None], not policy.uses_network
        if not self._is_silent:
            self._network.load()
        if path is not None:
            self._projection = path.centre.numpy(), filled_up(path.projection.T, 0)
            self._gains = np.array([filled_up(gain, 0) for gain in path.gains])
            self._schedule = filled_up(
                path.schedule[np.arange(self._steps).clip(max=len(path.schedule) - 1)], 1
            )
            self._memory, self._features[:] = path.memory(), 0

    def _project(self, readings: Floats) -> Floats:
        kernels.project(readings, *self._projection, self._centred, self._projected)
        return np.asarray(self._projected[:-3])

    def _columns(self, observation: Batch) -> Floats:
        return np.asarray(observation).reshape(self._rollouts, -1).T

    def __call__(self, step: int, observation: Batch) -> Batch:
        if step == 0:
            self._load()
        policy, used, slot = self._policy, self._rollouts, step % len(self._wanted)
        inputs, controls = self._columns(observation), self._wanted[slot]
        if policy.linear is not None:
            features, components = self._features, self._project(inputs)
            features[: len(components)], self._components[slot] = components, components[:, :used].T
            law = self._gains, self._places[step], self._schedule[step]
            kernels.feed_back(*law, features[: policy.linear.width], self._linear)
            inputs = features[:, :used] if policy.reads_memory else inputs
        np.add(self._linear[:-3], self._offset, out=controls)
        if not self._is_silent:
            controls += self._network(step, inputs)
        if self.exploration is not None and not self.after_bounds:
            controls[:, :used] += self.exploration[step].T
        if policy.bounded:
            kernels.bound(controls, *self._bounds, self._controls)
        else:
            self._controls[:] = controls
        controls = self._controls
        if self.exploration is not None and self.after_bounds:
            controls[:, :used] += self.exploration[step].T
            if policy.bounded:
                controls.clip(*self._bounds[0][..., None], out=controls)
        if policy.law_remembers:
            self._memory.advance(components, controls, features[len(components) :])
        return controls[:, :used].T

    def wanted(self) -> Floats:
        return np.array(self._wanted[:, :, : self._rollouts].mT, order="C")

    def components(self, final: Batch) -> Floats:
        self._components[-1] = self._project(self._columns(final))[:, : self._rollouts].T
        return self._components.copy()

    def backward(self, slopes: Floats, sound: Bools) -> None:
        self._network.backward(slopes, sound)
