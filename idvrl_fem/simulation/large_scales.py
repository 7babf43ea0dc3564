"""The large scales of a plant's randomness, which mean the same on any mesh and with any step."""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats

_HATS = {1: 16, 2: 5, 3: 3}  # Along each axis of the bounding box, by the number of axes.
_STARTS = 16


def has_white_noise(plant: Plant) -> bool:
    """Whether its noise leaves the cost no finite limit, as mesh and step are refined."""
    dimension, cost = plant.numerics.dimension, plant.cost
    takes_points = (
        not cost.targets or cost.functional or any(it.measure == "field" for it in cost.targets)
    )
    # Noise on a boundary has one dimension less.
    is_white = any(it.smoothing is None and dimension > 1 + it.stream for it in plant.channels)
    return bool(np.isfinite(plant.rho) and takes_points and is_white)


def _hats(plant: Plant) -> Floats:
    """Multilinear ones for each field, as columns of unknowns."""
    display, nodes = plant.display, plant.display.nodes
    knots = np.linspace(0, 1, count := _HATS[nodes.shape[1]])
    shares = (nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0).clip(min=1e-300)
    along = (1 - (count - 1) * np.abs(shares.T[..., None] - knots)).clip(min=0)
    hats = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(nodes), -1), along)
    return display.unknowns_of(np.kron(np.eye(len(display.fields)), hats) + display.fixed[:, None])


def _inverse_root(gram: Floats) -> Floats:
    """The symmetric one, which changes little if the matrix does."""
    sizes, directions = np.linalg.eigh(gram)
    return np.asarray(
        directions / np.sqrt(sizes.clip(min=1e-6 * sizes[-1] + 1e-300)) @ directions.T
    )


def with_smooth_noise(plant: Plant) -> Plant:
    """Projected onto the hats. The same normals then give the same noise on another mesh."""
    hats, channels = _hats(plant), []
    for channel in plant.channels:
        root = channel.testing @ channel.root
        loads = root @ (root.T @ hats)
        channels.append(channel.with_noise(sparse.csr_array(loads @ _inverse_root(hats.T @ loads))))
    return replace(plant, channels=channels)


def smooth_start_noise(plant: Plant, like: Plant) -> Floats:
    """Some draws of what the hats see of the noise on the start of `like`, in columns."""
    own, evolving = _hats(like), plant.dynamics.evolving[:, None]
    normals = np.random.default_rng(0).normal(size=(own.shape[1], _STARTS))
    weights = like.start.noise * _inverse_root(own.T @ own) @ normals
    return np.asarray((own if plant is like else _hats(plant)) @ weights * evolving)
