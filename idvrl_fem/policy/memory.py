"""Fixed banks of filters that hold the past of some readings and of the controls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from idvrl_fem.compute.lanes import padded
from idvrl_fem.compute.linear_law import remember
from idvrl_fem.runtime.arrays import Floats

# More states than about these are too alike to be told apart from samples.
_SIZE, _LEAST_FILTERS, _MOST_FILTERS = 72, 2, 12
MOST_REMEMBERED = 24
_MOST_UNDER_WAY = 192  # Commands of all actuators. The learner's work grows as their cube.


@dataclass(frozen=True)
class Memory:
    """Each signal s has a state m, with m' = `decay` m + `intake` s.

    The signals are the first `remembered` components of the readings, and then the controls. A
    reading has only the first `reading_order` entries of m, which do not depend on the others.
    """

    decay: Floats
    intake: Floats
    remembered: int
    reading_order: int

    def size(self, actuators: int) -> int:
        return self.remembered * self.reading_order + actuators * len(self.intake)

    def advance(self, components: Floats, controls: Floats, states: Floats) -> None:
        """One step, in place. All have a column for each rollout."""
        order, first = self.reading_order, self.remembered * self.reading_order
        if first:
            remember(self.decay, self.intake[:order], components[: self.remembered], states)
        remember(self.decay, self.intake, controls, states[first:])

    def features(self, components: Floats, controls: Floats) -> Floats:
        """The components of each step, followed by the memory of the steps before it."""
        if not len(self.intake):
            return components
        (steps, rollouts, actuators), count = controls.shape, self.remembered
        signals = np.zeros((steps, count + actuators, padded(rollouts)), np.float32)
        signals[..., :rollouts] = np.dstack([components[:-1, :, :count], controls]).mT
        states = np.zeros((steps + 1, self.size(actuators), padded(rollouts)), np.float32)
        for step, now in enumerate(signals):
            states[step + 1] = states[step]
            self.advance(now[:count], now[count:], states[step + 1])
        return np.dstack([components, states[..., :rollouts].mT])

    def units(self, components: Floats, controls: Floats) -> Floats:
        """Factors that make the features comparable, so that one ridge serves them all.

        Past controls count for less: under a fixed policy they repeat what the readings say.
        """
        if not len(self.intake):
            return np.ones(components.shape[2])
        seen = components.std(axis=(0, 1), dtype=float).max()
        sizes = controls.std(axis=(0, 1), dtype=float) + 1e-3 * np.abs(controls).max(axis=(0, 1))
        of_controls = 0.5 * (seen + 1e-30) / (sizes + 1e-30)
        of_readings = np.ones(components.shape[2] + self.remembered * self.reading_order)
        return np.concatenate([of_readings, np.repeat(of_controls, len(self.intake))])

    def response(self, components: int, actuators: int) -> Floats:
        """From the features and the controls, in a row, to the next memory."""
        size = self.size(actuators)
        rows = np.zeros((components + size + actuators, size))
        if size:
            orders = [self.reading_order] * self.remembered + [len(self.intake)] * actuators
            intakes = linalg.block_diag(*(self.intake[None, :k] for k in orders))
            rows[: self.remembered], rows[-actuators:] = np.split(intakes, [self.remembered])
            rows[components:-actuators] = linalg.block_diag(*(self.decay[:k, :k].T for k in orders))
        return rows


NO_MEMORY = Memory(np.zeros((0, 0), np.float32), np.zeros(0, np.float32), 0, 0)


def _affordable(poles: Sequence[float], actuators: int) -> list[float]:
    """Too many steps of delay give way to Laguerre's filters, which together delay as long."""
    delay, others = sum(it == 0 for it in poles), [it for it in poles if it != 0]
    count = min(delay, max(_MOST_FILTERS, _MOST_UNDER_WAY // actuators))
    return [(delay - count) / (delay + count) for _ in range(count)] + others


def make_memory(
    components: int,
    actuators: int,
    steps: int,
    known: Sequence[float] = (),
    shows_state: bool = False,
) -> Memory:
    """A chain of all-pass filters for each signal.

    Its impulse responses are orthonormal (Takenaka and Malmquist's basis), and their time scales
    range from a fraction of a step to a sixth of the rollout. The controls' chain goes on with the
    `known` poles. Beside readings that show the state, those are all that is needed.
    """
    remembered = min(components, MOST_REMEMBERED)
    order = min(_MOST_FILTERS, steps, max(_LEAST_FILTERS, _SIZE // (remembered + actuators)))
    if known and shows_state:
        remembered = order = 0
    general = np.exp(-1 / np.geomspace(0.3, max(1, steps / 6), order))
    poles = [*general, *_affordable(known, actuators)]
    decay, intake = np.zeros((len(poles), len(poles))), np.zeros(len(poles))
    from_states, from_signal = np.zeros(len(poles)), 1.0  # What the chain passes on.
    for k, pole in enumerate(poles):
        coupling = math.sqrt(1 - pole**2)
        decay[k], intake[k] = coupling * from_states, coupling * from_signal
        decay[k, k] = pole
        from_states, from_signal = -pole * from_states, -pole * from_signal
        from_states[k] = coupling
    return Memory(decay.astype(np.float32), intake.astype(np.float32), remembered, order)
