"""Control and noise of one channel, as a load on the right side."""

import math
from collections.abc import Callable

from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import Channel, StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch
from idvrl_fem.simulation.draws import Draws, Layout


class Forcing:
    """Adds θ G (Δt M mᵀu + b/√ρ) to the right side, and ξ = m b to the noise's projection."""

    def __init__(self, plant: Plant, channel: Channel, backend: Backend) -> None:
        self.channel, self._backend, self._unknowns = channel, backend, plant.size
        self._shape, self._has_noise = self._shaping(), math.isfinite(plant.rho)
        testing = plant.theta * channel.testing
        if self._shape is None:
            testing = sparse.diags_array(channel.gain) @ testing
        self._substeps = plant.noise_substeps
        self._white = backend.operator(math.sqrt(plant.time_step / self._substeps) * channel.root)
        self._project = backend.operator(channel.profiles)
        self._noise_load = backend.operator(testing / math.sqrt(plant.rho))
        self._control_load = backend.operator(
            plant.time_step * testing @ channel.mass @ channel.profiles.T
        )

    def allocate(self, layout: Layout) -> None:
        zeros, (nodes, normals) = self._backend.zeros, self.channel.root.shape
        self.draws = Draws(self._backend, layout, normals, self.channel.stream)
        self.noise = zeros(nodes, layout.draws)
        self._projection = zeros(self.channel.profiles.shape[0], layout.draws)
        self._tested = zeros(self._unknowns, layout.draws)
        if self._shape is not None:
            self._load, self._smooth = (zeros(self._unknowns, layout.width) for _ in range(2))

    def sample(self, step: int, projection: Batch, quiet: bool) -> None:
        self._is_quiet = quiet or not self._has_noise
        if self._is_quiet:
            return
        for k in range(self._substeps):
            self._white(self.draws.at(self._substeps * step + k), self.noise, k > 0)
        self._project(self.noise, self._projection)
        self.draws.add(self._projection, projection, -1.0)
        self._noise_load(self.noise, self._tested)

    def add(self, control: Batch, state: Batch, context: StepContext, right: Batch) -> None:
        load = right if self._shape is None else self._load
        self._control_load(control, load, load is right)
        if not self._is_quiet:
            self.draws.add(self._tested, load, -1.0)
        if self._shape is not None:
            self._shape(load, state, context)
            right += load

    def _shaping(self) -> Callable[[Batch, Batch, StepContext], None] | None:
        """Applies a gain that is no constant matrix: smoothing, or a factor that changes."""
        backend, channel = self._backend, self.channel
        if channel.smoothing is None and channel.varying_gain is None:
            return None
        if channel.smoothing is not None:
            mass, solve = backend.operator(channel.smoothing[0]), channel.smoothing[1].on(backend)
        varying = channel.varying_gain and channel.varying_gain(backend)
        constant = backend.constant(channel.gain[:, None])

        def shape(load: Batch, state: Batch, context: StepContext) -> None:
            if channel.smoothing is not None:
                self._smooth[:] = 0
                solve(load, self._smooth)
                mass(self._smooth, load)
            load *= varying(state, context) if varying else constant

        return shape
