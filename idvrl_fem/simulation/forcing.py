"""Control and noise of one channel, as a load on the right side."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Batch, Sparse
from idvrl_fem.compute.backend import Backend
from idvrl_fem.model.values import sample
from idvrl_fem.simulation.channels import Channel
from idvrl_fem.simulation.draws import Draws, Layout, Stream
from idvrl_fem.simulation.pointwise import state_at_nodes
from idvrl_fem.simulation.system import System


def constant_gain(system: System, channel: Channel) -> Sparse:
    """The gain's pointwise factor on the unknowns, or 1 if it changes in time."""
    noise, unknowns = system.problem.noise, system.unknowns
    if channel is system.boundary:
        return noise.boundary_gain * sparse.eye_array(unknowns.count)
    points = system.space.nodes[unknowns.sources % system.space.size]
    return sparse.diags_array(sample(noise.gain if system.has_constant_gain else 1.0, points))


class Forcing:
    """Adds θ G (Δt M mᵀu + b/√ρ) to the right side, and ξ = m b to the noise's projection."""

    def __init__(self, system: System, channel: Channel, backend: Backend) -> None:
        problem = system.problem
        self.channel, self._backend, self._unknowns = channel, backend, system.unknowns.count
        self._stream = Stream.DOMAIN if channel is system.domain else Stream.BOUNDARY
        self._shape = self._shaping(system) if channel is system.domain else None
        testing = system.theta * system.unknowns.extension[channel.places].T
        if self._shape is None:
            testing = constant_gain(system, channel) @ testing
        self._white = backend.operator(math.sqrt(problem.time_step) * channel.root)
        self._project = backend.operator(channel.profiles)
        self._noise_load = backend.operator(testing / math.sqrt(problem.noise.rho))
        self._control_load = backend.operator(
            problem.time_step * testing @ channel.mass @ channel.profiles.T
        )

    def allocate(self, layout: Layout) -> None:
        zeros, (nodes, normals) = self._backend.zeros, self.channel.root.shape
        self.draws = Draws(self._backend, layout, normals, self._stream)
        self.noise = zeros(nodes, layout.draws)
        self._projection = zeros(self.channel.profiles.shape[0], layout.draws)
        self._tested = zeros(self._unknowns, layout.draws)
        if self._shape is not None:
            self._load, self._smooth = (zeros(self._unknowns, layout.width) for _ in range(2))

    def sample(self, step: int, projection: Batch) -> None:
        self._white(self.draws.at(step), self.noise)
        self._project(self.noise, self._projection)
        self.draws.add(self._projection, projection, -1.0)
        self._noise_load(self.noise, self._tested)

    def add(self, control: Batch, state: Batch, t: float, right: Batch) -> None:
        load = right if self._shape is None else self._load
        self._control_load(control, load, load is right)
        self.draws.add(self._tested, load, -1.0)
        if self._shape is not None:
            self._shape(load, state, t)
            right += load

    def _shaping(self, system: System) -> Callable[[Batch, Batch, float], None] | None:
        """Applies a gain that is no constant matrix: smoothing, or a factor that changes."""
        if system.smoothing is None and system.has_constant_gain:
            return None
        backend, gain = self._backend, system.problem.noise.gain
        at = state_at_nodes(system.space, system.unknowns, backend)
        nodes = system.unknowns.sources % system.space.size
        if system.smoothing is not None:
            mass, solve = backend.operator(system.smoothing[0]), system.smoothing[1].on(backend)
        rows = slice(None) if np.array_equal(nodes, np.arange(system.space.size)) else nodes

        def shape(load: Batch, state: Batch, t: float) -> None:
            if system.smoothing is not None:
                self._smooth[:] = 0
                solve(load, self._smooth)
                mass(self._smooth, load)
            if gain != 1:
                load *= at.move_to(state, t).coefficient(gain)[rows]

        return shape
