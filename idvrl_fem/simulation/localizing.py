"""Each reading's share of Γ and of the noise ξ, for the paper's SparseForwardPass."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse


def _by_nearest_reading(channel: Channel, count: int) -> Sparse:
    """The profiles, split up: row j · N + a is actuator a on the nodes nearest to reading j."""
    profiles, (actuators, entries) = channel.profiles.tocoo(), channel.profiles.shape
    rows = channel.nearest_readings()[profiles.col] * actuators + profiles.row
    return sparse.csr_array((profiles.data, (rows, profiles.col)), (count * actuators, entries))


class Localizer:
    def __init__(self, plant: Plant) -> None:
        self._channels, self._actuators = plant.channels, plant.drive.count
        self._splits = [
            _by_nearest_reading(it, len(plant.readings.offset)) for it in plant.channels
        ]

    def gram(self) -> Floats:
        each = zip(self._splits, self._channels, strict=True)
        shares: Sparse = sum(split @ it.mass @ it.profiles.T for split, it in each)
        blocks = shares.toarray().reshape(-1, self._actuators, self._actuators)
        return np.asarray(blocks + blocks.transpose(0, 2, 1)) / 2

    def noise(self, loads: Sequence[Floats], paired: bool) -> Floats:
        """From each channel's white noise, with a column for each draw."""
        shares: Batch = sum(split @ it for split, it in zip(self._splits, loads, strict=True))
        drawn = shares.T.reshape(shares.shape[1], -1, self._actuators)
        if paired:
            drawn = np.stack([drawn, -drawn], axis=1).reshape(-1, *drawn.shape[1:])
        return np.asarray(drawn)
