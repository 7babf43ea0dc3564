"""Choose among many candidate actuators, on a linear model that is fitted to paired rollouts.

A slope leads only to the nearest good place. This looks everywhere, roughly.
"""

from collections.abc import Sequence

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.refine.costs import QuadraticCost
from idvrl_fem.learning.paired.refine.identification import IdentifiedModel
from idvrl_fem.learning.paired.refine.local_model import LocalModel
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.policy.memory import NO_MEMORY
from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats, Ints

_MOST_PASSES = 4


class CandidateModel:
    """The identified model of all candidates, and what each recorded step added to it."""

    def __init__(
        self,
        batches: Sequence[PairedRollouts],
        blocks: Sequence[ErrorBlock],
        effort: Floats,
        bounds: Floats,
    ) -> None:
        identified = IdentifiedModel()
        for paired in batches:
            batch = Transitions(paired, NO_MEMORY, constants.CANDIDATE_STATES)
            identified.learn(batch, None, len(batch.rows))
        response = batch.solved(identified.moments, constants.MODEL_RIDGE / 10)
        rows, size = batch.rows[:, : constants.CANDIDATE_ROLLOUTS], batch.size
        rests = rows[..., batch.causes :] - rows[..., : batch.causes] @ response
        self._start, self._pushes = rows[0, :, :size], rests[..., :size]
        self._moves, self._effort, self._bounds = response[:, :size], effort, bounds
        # A block costs xᵀ form x + 2 pull · x in a step, with x = [z, u], and some constant.
        causes, steps = batch.causes, len(rows)
        self._forms, self._shares = np.zeros((0, causes, causes)), np.zeros((steps, 0))
        self._pulls, self._limits = np.zeros((*rows.shape[:2], causes)), []
        for weights, shares, is_limit in blocks:
            own = slice(size, size := size + len(weights))
            effect, errors = response[:, own], rests[..., own]
            if is_limit:
                self._limits.append((effect, errors, weights[0, 0] * shares))
                continue
            self._forms = np.concatenate([self._forms, [effect @ weights @ effect.T]])
            self._shares = np.column_stack([self._shares, shares])
            self._pulls += shares[:, None, None] * errors @ (weights @ effect.T)

    def cost(self, choice: Ints) -> float:
        """Of the best linear law for these actuators, within their bounds, less a constant."""
        (steps, rollouts, size), effort = self._pushes.shape, self._effort[np.ix_(choice, choice)]
        kept, none = np.append(np.arange(size), size + choice), np.zeros((steps, len(choice)))
        moves, forms, pulls = (
            self._moves[kept],
            self._forms[:, kept][..., kept],
            self._pulls[..., kept],
        )
        cost = QuadraticCost(2 * pulls.mean(axis=1), 2 * forms, self._shares, 0.0)
        model = LocalModel([moves] * steps, self._pushes.mean(axis=1), none, effort, cost)
        q_function = model.q_function()
        offsets, gains = q_function.best_offsets(), q_function.gains
        course, states = np.empty((steps, rollouts, len(kept))), self._start
        for now, offset, gain, pushes in zip(course, offsets, gains, self._pushes, strict=True):
            now[:] = np.hstack([states, (offset + states @ gain.T).clip(*self._bounds[:, choice])])
            states = now @ moves + pushes
        total = ((course @ np.tensordot(self._shares, forms, 1) + 2 * pulls) * course).sum()
        total += ((course[..., size:] @ effort) * course[..., size:]).sum() / 2
        for effect, errors, prices in self._limits:
            worst = (course @ effect[kept] + errors).max(axis=2)
            total += prices @ np.square(worst.clip(min=0)).sum(axis=1)
        return float(np.nan_to_num(total, nan=np.inf))

    def best_choice(self, fixed: Ints, options: Sequence[Ints]) -> list[int]:
        """For each part, a row of its `options`. The first is where it stands."""
        chosen = [0] * len(options)
        for _ in range(_MOST_PASSES):
            before = list(chosen)
            for part, own in enumerate(options):
                others = np.concatenate(
                    [fixed, *(it[chosen[k]] for k, it in enumerate(options) if k != part)]
                )
                free = np.flatnonzero(~np.isin(own, others).any(axis=1))
                chosen[part] = int(min(free, key=lambda k: self.cost(np.append(others, own[k]))))
            if chosen == before or len(options) == 1:
                break
        return chosen
