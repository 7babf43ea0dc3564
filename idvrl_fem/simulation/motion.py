"""One time step of the state, under the controls and the noise."""

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Bools
from idvrl_fem.simulation.draws import Layout
from idvrl_fem.simulation.forcing import Forcing
from idvrl_fem.simulation.stepper import Stepper


class Motion:
    def __init__(self, plant: Plant, backend: Backend, stepper: Stepper) -> None:
        self.stepper, self._actuators = stepper, plant.drive.count
        self.forcings = [Forcing(plant, channel, backend) for channel in plant.channels]
        self._layout: Layout | None = None

    def begin(self, layout: Layout, seed: int, first_rollout: int) -> None:
        if layout != self._layout:
            self._layout = layout
            self.stepper.allocate(layout.width)
            for forcing in self.forcings:
                forcing.allocate(layout)
        self.stepper.forget()
        for forcing in self.forcings:
            forcing.draws.seed(seed, first_rollout)

    def __call__(
        self, state: Batch, context: StepContext, step: int, projection: Batch, quiet: bool
    ) -> Bools | None:
        """It adds the noise ξ to `projection`, and returns any rollouts whose solve failed."""
        right = self.stepper.begin(state, context)
        for forcing in self.forcings:
            forcing.sample(step, projection, quiet)
            forcing.add(context.values[: self._actuators], state, context, right)
        return self.stepper.finish(state, context)
