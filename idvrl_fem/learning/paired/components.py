"""The principal components of the readings, which are all that the linear law looks at."""

import numpy as np
import torch

from idvrl_fem.policy.policy import Policy
from idvrl_fem.runtime.arrays import Floats


def standard_scaling(samples: Floats) -> tuple[Floats, Floats]:
    """The mean of each entry, and one scale for each entry of the first axis, such as a field."""
    mean = samples.mean(axis=0, dtype=float)
    others = tuple(range(1, mean.ndim))
    spread = np.sqrt(np.square(samples - mean).mean(axis=0).mean(axis=others, keepdims=True))
    # What varies by round-off only is constant.
    spread = np.maximum(spread, 1e-4 * np.abs(mean).max(axis=others, keepdims=True))
    return mean, np.broadcast_to(1 / np.where(spread > 0, spread, 1.0), mean.shape).copy()


def set_components(
    policy: Policy, plain: Floats, perturbed: Floats, rng: np.random.Generator
) -> None:
    """Project on the principal components of what the plant does, and of what exploring does."""
    assert policy.linear is not None
    scale = (
        standard_scaling(perturbed.reshape(-1, *policy.mean.shape))[1].ravel().astype(np.float32)
    )
    centre = plain[0].mean(axis=0)  # So an empty memory means that nothing has moved yet.
    gaps, swings = (perturbed - plain) * scale, (plain - plain.mean(axis=1, keepdims=True)) * scale
    gap_sizes, swing_sizes = (
        np.square(part).sum(axis=(1, 2))[:, None, None] for part in (gaps, swings)
    )
    course = (plain[:, :1] - centre) * scale
    rows = np.hstack(
        [
            gaps / np.sqrt(gap_sizes + 1e-30),
            swings / np.sqrt(gap_sizes + swing_sizes + 1e-30),
            course / np.sqrt(np.square(course).sum(axis=2, keepdims=True) + 1e-30),
        ]
    ).reshape(-1, len(scale))
    count = policy.linear.projection.shape[1]
    basis = rng.normal(size=(len(scale), min(len(scale), count + 32))).astype(np.float32)
    for _ in range(3):  # Subspace iteration.
        basis = np.linalg.qr(rows.T @ np.linalg.qr(rows @ basis)[0])[0]
    _, sizes, turn = np.linalg.svd((rows @ basis).astype(float), full_matrices=False)
    found = (basis @ turn[sizes > 1e-5 * sizes[0]].T)[:, :count]
    policy.linear.centre.copy_(torch.tensor(centre))
    policy.linear.projection[:, : found.shape[1]] = torch.tensor(scale[:, None] * found)
