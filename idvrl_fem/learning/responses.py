"""Each variant's response to the controls, from the twins' gaps, which are free of its noise."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.learning.memory import Memory
from idvrl_fem.learning.natural import Step
from idvrl_fem.learning.protocol import bounds_of
from idvrl_fem.learning.replay import Recording, Replay
from idvrl_fem.learning.state import blank
from idvrl_fem.learning.twins import Rig, Twins, mean_objective

_RIDGE, _KEPT = 1e-7, 0.5
# This share of the nudges is replayed too. Else a quiet plant would never test the law's margins.
_DISTURBANCE = 0.1
# Bounds can hide an unstable law, as chatter from which no small change leads back. So at a caution
# of 1, jumping across the controls' whole range at every step costs so many times the objective.
_CHATTER = 85.0


@dataclass
class Responses:
    moments: Floats = blank()

    def best_step(
        self, rig: Rig, memory: Memory, twins: Twins, numbers: Ints, caution: float
    ) -> Step | None:
        """Learn from these twins, whose `numbers` tell their variants, and replay them."""
        plain, explored, variants = twins.plain, twins.explored, numbers // 2 % rig.variants
        features, nudged = (memory.features(it.components, it.controls) for it in (plain, explored))
        units, gaps = memory.units(explored.components, explored.controls), nudged - features
        causes = np.dstack([gaps[:-1], explored.controls - plain.controls])
        rows = np.dstack([causes, gaps[1:], explored.errors - plain.errors])
        sizes = np.square(gaps[1:] * units).sum(axis=2).mean(axis=1)  # Each step counts alike.
        rows = rows / np.sqrt(sizes + 1e-6 * sizes.max() + 1e-300)[:, None, None]
        own = (rows[:, variants == k].reshape(-1, rows.shape[2]) for k in range(rig.variants))
        moments = np.array([it[:, : causes.shape[2]].T @ it for it in own])
        self.moments = moments + (_KEPT * self.moments if self.moments.size else 0)
        response = self._solved(units, memory.response(rig.path.projection.shape[1], rig.shape[2]))

        firsts = np.unique(numbers // 2, return_index=True)[1]  # A pair's second adds little.
        wanted = plain.wanted + _DISTURBANCE * twins.normals @ twins.spread
        parts = features[:-1], wanted, plain.controls, plain.errors
        usual = 10 * np.abs(explored.controls).mean(axis=(0, 1)) + 1e-30
        reach = np.minimum(np.ptp(bounds_of(rig.simulator), axis=0), usual)
        price = _CHATTER * caution**0.6 * mean_objective(plain.costs) / len(wanted)
        return Replay(
            rig.policy,
            Recording(*(it[:, firsts] for it in parts)),
            response[variants[firsts]],
            rig.blocks,
            rig.metric.effort,
            _whitening(nudged[:-1], units, rig.path.width),
            np.sqrt(price) / reach,
        ).best_step(0.03 * caution)

    def _solved(self, units: Floats, known: Floats) -> Floats:
        """From features and controls to next features and errors. `known` is the memory's."""
        size, causes = len(units), self.moments.shape[1]
        spreads = self.moments.mean(axis=0).diagonal()
        ridge = np.append(np.mean(spreads[:size] * units**2) / units**2, 1e-3 * spreads[size:])
        normal = self.moments[..., :causes] + np.diag(_RIDGE * ridge + 1e-100)
        found = np.linalg.solve(normal, self.moments[..., causes:])
        found[..., size - known.shape[1] : size] = known
        return np.asarray(found)


def _whitening(features: Floats, units: Floats, seen: int) -> Floats:
    """Columns that combine the first `seen` features into unrelated ones, of size 1 at most."""
    rows = (features * units)[..., :seen].reshape(-1, seen)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
    kept = sizes > 1e-9 * sizes[-1]
    basis = units[:seen, None] * axes[:, kept] / np.sqrt(sizes[kept] + 1e-4 * sizes[-1])
    return np.pad(basis, ((0, len(units) - seen), (0, 0)))
