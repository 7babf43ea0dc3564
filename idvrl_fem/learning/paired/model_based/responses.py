"""Each variant's response to the controls, from the pairs' gaps, which are free of its noise."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired.model_based.closed_loop import ClosedLoopModel, Recording
from idvrl_fem.learning.paired.natural import Step
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.memory import Memory
from idvrl_fem.rollout.protocols import bounds_of
from idvrl_fem.rollout.statistics import mean_objective
from idvrl_fem.runtime.arrays import Floats, Ints

_RIDGE, _KEPT = 1e-7, 0.5
# This share of the exploration noise is replayed too, so that a quiet plant tests the margins.
_DISTURBANCE = 0.1
# Bounds can hide an unstable law, as chatter from which no small change leads back. So at a caution
# of 1, jumping across the controls' whole range at every step costs so many times the objective.
_CHATTER = 85.0


@dataclass
class Responses:
    moments: Floats = blank()

    def best_step(
        self,
        runner: RolloutRunner,
        memory: Memory,
        paired: PairedRollouts,
        numbers: Ints,
        caution: float,
    ) -> Step | None:
        """Learn from these pairs, whose `numbers` tell their variants, and replay them."""
        plain, explored, variants = paired.plain, paired.explored, numbers // 2 % runner.variants
        features, perturbed = (
            memory.features(it.components, it.controls) for it in (plain, explored)
        )
        units, gaps = memory.units(explored.components, explored.controls), perturbed - features
        causes = np.dstack([gaps[:-1], explored.controls - plain.controls])
        rows = np.dstack([causes, gaps[1:], explored.errors - plain.errors])
        sizes = np.square(gaps[1:] * units).sum(axis=2).mean(axis=1)  # Each step counts alike.
        rows = rows / np.sqrt(sizes + 1e-6 * sizes.max() + 1e-300)[:, None, None]
        own = (rows[:, variants == k].reshape(-1, rows.shape[2]) for k in range(runner.variants))
        moments = np.array([it[:, : causes.shape[2]].T @ it for it in own])
        self.moments = moments + (_KEPT * self.moments if self.moments.size else 0)
        response = self._solved(
            units, memory.response(runner.path.projection.shape[1], runner.shape[2])
        )

        firsts = np.unique(numbers // 2, return_index=True)[1]  # A pair's second adds little.
        wanted = plain.wanted + _DISTURBANCE * paired.normals @ paired.spread
        parts = features[:-1], wanted, plain.controls, plain.errors
        usual = 10 * np.abs(explored.controls).mean(axis=(0, 1)) + 1e-30
        reach = np.minimum(np.ptp(bounds_of(runner.simulator), axis=0), usual)
        price = _CHATTER * caution**0.6 * mean_objective(plain.costs) / len(wanted)
        return ClosedLoopModel(
            runner.policy,
            Recording(*(it[:, firsts] for it in parts)),
            response[variants[firsts]],
            runner.blocks,
            runner.metric.effort,
            _whitening(perturbed[:-1], units, runner.path.width),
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
