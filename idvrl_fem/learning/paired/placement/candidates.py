"""Choose among many candidate actuators, on a linear model that is fitted to paired rollouts.

A slope leads only to the nearest good place. This looks everywhere, roughly.
"""

from collections.abc import Sequence

import numpy as np

from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats, Ints

_STATES, _ROLLOUTS, _MOST_PASSES = 48, 16, 4


class CandidateModel:
    """Next states and errors are [z, u] times a matrix, plus what each recorded step added."""

    def __init__(
        self,
        batches: Sequence[PairedRollouts],
        blocks: Sequence[ErrorBlock],
        effort: Floats,
        bounds: Floats,
    ) -> None:
        self._size = size = min(_STATES, batches[0].plain.components.shape[2])
        self._effort, self._bounds, causes = effort, bounds, size + len(effort)
        moments = 0.0
        for paired in batches:
            plain, explored = (
                np.dstack(
                    [
                        it.components[:-1, :, :size],
                        it.controls,
                        it.components[1:, :, :size],
                        it.errors,
                    ]
                )
                for it in (paired.plain, paired.explored)
            )
            for part in (explored - plain, plain - plain.mean(axis=1, keepdims=True)):
                sizes = np.square(explored - plain + part)[..., causes : causes + size].sum(
                    axis=(1, 2), dtype=float
                )
                rows = (part / np.sqrt(sizes + 1e-6 * sizes.max() + 1e-300)[:, None, None]).reshape(
                    -1, part.shape[2]
                )
                moments = moments + rows[:, :causes].T @ rows
        normal, spreads = np.split(np.asarray(moments), [causes], axis=1), np.diagonal(moments)
        ridge = np.append(np.full(size, 1e-7 * spreads[:size].mean()), 1e-9 * spreads[size:])
        response = np.linalg.solve(normal[0] + np.diag(ridge + 1e-100), normal[1])
        rests = plain[:, :_ROLLOUTS, causes:] - plain[:, :_ROLLOUTS, :causes] @ response
        self._start, self._moves, self._pushes = (
            plain[0, :_ROLLOUTS, :size],
            response[:, :size],
            rests[..., :size],
        )
        # A step costs xᵀ form x + 2 pull · x for each block, with x = [z, u], and some constant.
        self._forms, self._pulls, self._shares, self._limits = [], [], [], []
        for weights, shares, is_limit in blocks:
            rows = slice(size, size := size + len(weights))
            if is_limit:
                self._limits.append((response[:, rows], rests[..., rows], weights[0, 0] * shares))
                continue
            self._forms.append(response[:, rows] @ weights @ response[:, rows].T)
            self._pulls.append(
                shares[:, None, None] * rests[..., rows] @ (weights @ response[:, rows].T)
            )
            self._shares.append(shares)

    def costs(self, choices: Ints) -> Floats:
        """Of the best linear law for each row of actuators, within bounds, less a constant."""
        size, steps = self._size, len(self._pushes)
        kept = np.hstack([np.tile(np.arange(size), (len(choices), 1)), size + choices])
        moves, bounds = self._moves[kept], self._bounds[:, choices][:, :, None]
        forms = np.reshape(self._forms, (-1, *[len(self._moves)] * 2))[
            :, kept[..., None], kept[:, None]
        ]
        effort = np.zeros(forms.shape[1:])
        effort[:, size:, size:] = self._effort[choices[..., None], choices[:, None]] / 2
        shares = np.reshape(self._shares, (-1, steps))
        pulls = sum(self._pulls, np.zeros((*self._pushes.shape[:2], len(self._moves))))
        bend, slope, laws = np.zeros((len(kept), size, size)), np.zeros((len(kept), size, 1)), []
        for t in reversed(range(steps)):
            second = np.tensordot(shares[:, t], forms, 1) + effort + moves @ bend @ moves.mT
            first = pulls[t].mean(axis=0)[kept, None] + moves @ (
                slope + bend @ self._pushes[t].mean(axis=0)[:, None]
            )
            own = second[:, size:, size:] * (1 + 1e-9 * np.eye(choices.shape[1]))
            law = -np.linalg.solve(own, np.dstack([second[:, size:, :size], first[:, size:]]))
            best = (
                np.dstack([second[:, :size, :size], first[:, :size]])
                + second[:, :size, size:] @ law
            )
            bend, slope = (best[..., :-1] + best[..., :-1].mT) / 2, best[..., -1:]
            laws.append(law.mT)
        states, total = np.tile(self._start, (len(kept), 1, 1)), np.zeros(len(kept))
        for t, law in enumerate(reversed(laws)):
            both = np.dstack([states, (states @ law[:, :-1] + law[:, -1:]).clip(*bounds)])
            form = np.tensordot(shares[:, t], forms, 1) + effort
            total += ((both @ form + 2 * pulls[t][:, kept].swapaxes(0, 1)) * both).sum(axis=(1, 2))
            for effect, rests, prices in self._limits:
                worst = (both @ effect[kept] + rests[t]).max(axis=2)
                total += prices[t] * np.square(worst.clip(min=0)).sum(axis=1)
            states = both @ moves + self._pushes[t]
        return np.asarray(np.nan_to_num(total, nan=np.inf))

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
                choices = np.hstack([np.tile(others, (len(free), 1)), own[free]])
                chosen[part] = int(free[self.costs(choices).argmin()])
            if chosen == before or len(options) == 1:
                break
        return chosen
