"""Each variant's response to the controls, and the step that is best when they are all replayed."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.natural import Step
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.refine.closed_loop import ClosedLoopModel, Recording
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.rollout.protocols import bounds_of
from idvrl_fem.rollout.statistics import usual_objective
from idvrl_fem.runtime.arrays import Bools, Floats


@dataclass
class VariantModels:
    """`moments` are those of each variant's gaps. Each batch halves the earlier ones' weight."""

    moments: Floats = blank()

    def best_step(
        self,
        runner: RolloutRunner,
        paired: PairedRollouts,
        batch: Transitions,
        sound: Bools,
        ridge: float,
    ) -> Step | None:
        """Learn from the `sound` pairs, whose numbers tell their variants, and replay them."""
        plain, numbers = paired.plain, np.flatnonzero(sound) // 2
        variants = numbers % runner.variants
        moments = np.array(
            [batch.moments(batch.gaps[:, variants == k]) for k in range(runner.variants)]
        )
        self.moments = moments + (self.moments / 2 if self.moments.size else 0)
        response = batch.solved(self.moments, constants.MODEL_RIDGE / 10)

        firsts = np.unique(numbers, return_index=True)[1]  # A mirrored rollout adds little.
        wanted = plain.wanted + constants.DISTURBANCE * paired.normals @ paired.spread
        parts = batch.plain[:-1], wanted, plain.controls, plain.errors
        usual = 10 * np.abs(paired.explored.controls).mean(axis=(0, 1)) + 1e-30
        reach = np.minimum(np.ptp(bounds_of(runner.simulator), axis=0), usual)
        price = constants.CHATTER * ridge**0.6 * usual_objective(plain.costs) / len(wanted)
        return ClosedLoopModel(
            runner.policy,
            Recording(*(it[:, firsts] for it in parts)),
            response[variants[firsts]],
            runner.blocks,
            runner.metric.effort,
            _whitening(batch.explored[:-1], batch.units, runner.path.live_gains().shape[2]),
            np.sqrt(price) / reach,
        ).best_step(0.03 * ridge)


def _whitening(features: Floats, units: Floats, seen: int) -> Floats:
    """Columns that combine the first `seen` features into unrelated ones, of size 1 at most."""
    rows = (features * units)[..., :seen].reshape(-1, seen)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
    kept = sizes > 1e-9 * sizes[-1]
    basis = units[:seen, None] * axes[:, kept] / np.sqrt(sizes[kept] + 1e-4 * sizes[-1])
    return np.pad(basis, ((0, len(units) - seen), (0, 0)))
