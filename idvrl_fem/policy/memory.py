"""A fixed bank of filters that holds the past of some readings and of the controls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from idvrl_fem.compute.lanes import padded
from idvrl_fem.compute.linear_law import remember
from idvrl_fem.runtime.arrays import Floats

# More states than about these are too alike to be told apart from samples.
_SIZE, _LEAST_FILTERS, _MOST_FILTERS = 72, 2, 12
_MOST_REMEMBERED = 24
FEW_READINGS = 32  # Fewer cannot tell the state.


@dataclass(frozen=True)
class Memory:
    """Each signal s has a state m, with m' = `decay` m + `intake` s.

    The signals are the first `remembered` components of the readings, and then the controls.
    """

    decay: Floats
    intake: Floats
    remembered: int

    def size(self, actuators: int) -> int:
        return (self.remembered + actuators) * len(self.intake)

    def features(self, components: Floats, controls: Floats) -> Floats:
        """The components of each step, followed by the memory of the steps before it."""
        if not len(self.intake):
            return components
        steps, rollouts, actuators = controls.shape
        signals = np.zeros((steps, self.remembered + actuators, padded(rollouts)), np.float32)
        signals[..., :rollouts] = np.dstack([components[:-1, :, : self.remembered], controls]).mT
        states = np.zeros((steps + 1, self.size(actuators), padded(rollouts)), np.float32)
        for step in range(steps):
            states[step + 1] = states[step]
            remember(self.decay, self.intake, signals[step], states[step + 1])
        return np.dstack([components, states[..., :rollouts].mT])

    def units(self, components: Floats, controls: Floats) -> Floats:
        """Factors that make the features comparable, so that one ridge serves them all.

        Past controls count for less: under a fixed policy they repeat what the readings say.
        """
        seen, order = components.std(axis=(0, 1), dtype=float).max(), len(self.intake)
        sizes = controls.std(axis=(0, 1), dtype=float) + 1e-3 * np.abs(controls).max(axis=(0, 1))
        of_controls = 0.5 * (seen + 1e-30) / (sizes + 1e-30)
        of_readings = np.ones(components.shape[2] + self.remembered * order)
        return np.concatenate([of_readings, np.repeat(of_controls, order)])

    def response(self, components: int, actuators: int) -> Floats:
        """From the features and the controls, in a row, to the next memory."""
        size, channels = self.size(actuators), np.eye(self.remembered + actuators)
        by_signal, rows = (
            np.kron(channels, self.intake),
            np.zeros((components + size + actuators, size)),
        )
        rows[: self.remembered], rows[-actuators:] = np.split(by_signal, [self.remembered])
        rows[components:-actuators] = np.kron(channels, self.decay.T)
        return rows


NO_MEMORY = Memory(np.zeros((0, 0), np.float32), np.zeros(0, np.float32), 0)


def make_memory(components: int, actuators: int, steps: int, known: Sequence[float] = ()) -> Memory:
    """A chain of all-pass filters for each signal.

    Its impulse responses are orthonormal (Takenaka and Malmquist's basis), and their time scales
    range from a fraction of a step to a sixth of the rollout. The `known` poles come first, and
    beside readings that tell the whole state they are all that is needed.
    """
    remembered = min(components, _MOST_REMEMBERED)
    order = min(_MOST_FILTERS, steps, max(_LEAST_FILTERS, _SIZE // (remembered + actuators)))
    poles = [*known[-_MOST_FILTERS:], *np.exp(-1 / np.geomspace(0.3, max(1, steps / 6), order))]
    if known and components >= FEW_READINGS:
        remembered, poles = 0, poles[:-order]
    elif known:  # They take the place of the quickest ones.
        del poles[-order : min(len(known), order // 2) - order]
    order = len(poles)
    decay, intake = np.zeros((order, order)), np.zeros(order)
    from_states, from_signal = np.zeros(order), 1.0  # What the chain passes on.
    for k, pole in enumerate(poles):
        coupling = math.sqrt(1 - pole**2)
        decay[k], intake[k] = coupling * from_states, coupling * from_signal
        decay[k, k] = pole
        from_states, from_signal = -pole * from_states, -pole * from_signal
        from_states[k] = coupling
    return Memory(decay.astype(np.float32), intake.astype(np.float32), remembered)
