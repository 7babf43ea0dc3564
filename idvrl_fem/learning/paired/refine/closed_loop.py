"""What a batch would have cost under another linear law, and the law that makes that least.

The plant's response to the controls, added to the recorded rollouts, replays them with the true
bounds and the same luck.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from idvrl_fem.learning.paired.natural import Step
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import ErrorBlock
from idvrl_fem.runtime.arrays import Floats

_DESCENTS, _TRIES = 15, 8
_STEPS_AT_ONCE, _MOST_ERRORS = 16, 12


class Recording(NamedTuple):
    """Shaped (steps, rollouts, ...). `wanted` includes any disturbance that is to be replayed."""

    features: Floats
    wanted: Floats
    controls: Floats
    errors: Floats


def _root(weights: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(weights)
    return np.asarray(axes * np.sqrt(sizes.clip(min=0)))


def _usual_bend(bend: Floats, shape: tuple[int, ...]) -> Floats:
    """For each entry of a law. A growing mode bends a few directions far more than the others."""
    sizes = np.tile(bend.diagonal().reshape(shape).mean(axis=0), shape[0]) + 1e-150
    others = np.linalg.eigvalsh(bend / np.sqrt(np.outer(sizes, sizes)))[: -3 * shape[1] or None]
    return np.asarray(sizes * max(others.sum() / len(bend), 1e-9))


class ClosedLoopModel:
    """A law is a change of the gain on `basis`, with that of the offset as its last row."""

    def __init__(
        self,
        policy: Policy,
        recording: Recording,
        response: Floats,
        blocks: Sequence[ErrorBlock],
        effort: Floats,
        basis: Floats,
        calm: Floats,
    ) -> None:
        """`response` has a matrix for each rollout, and `basis` a row for each feature.

        A change of the controls from step to step, times `calm`, counts as one more error.
        """
        assert policy.linear is not None
        self._policy, self._recording, self._basis = policy, recording, basis
        size, first, self._calm = len(basis), 0, calm
        self._centre = recording.features.mean(axis=(0, 1), dtype=float)
        self._gain, present = np.zeros((size, len(effort))), policy.linear.live_gains()[0].T
        self._gain[: len(present)], self._seen = present, len(present)
        self._moves, self._effort = response[..., :size], _root(effort / 2)
        self._squares, self._limits = [], []
        for weights, shares, is_limit in blocks:
            rows, first = slice(first, first + len(weights)), first + len(weights)
            errors, effect = recording.errors[..., rows], response[..., size:][..., rows]
            roots = np.sqrt(shares[: len(errors), None, None])
            if is_limit:
                self._limits.append((errors, effect, roots * np.sqrt(weights[0, 0])))
                continue
            # A few combinations of a target's errors hold nearly all of its cost.
            root = _root(weights)
            seen = errors.reshape(-1, len(root)) @ root
            root = root @ np.linalg.eigh(seen.T @ seen)[1][:, -_MOST_ERRORS:]
            self._squares.append((errors @ root, effect @ root, roots))

    def _inputs(self, features: Floats) -> Floats:
        return np.concatenate(
            [(features - self._centre) @ self._basis, np.ones((*features.shape[:-1], 1))], axis=-1
        )

    def _course(self, law: Floats) -> tuple[Floats, Floats]:
        """The departures of the features and the controls, and the wanted controls."""
        features, wanted, controls, _ = self._recording
        gain, size = self._gain + self._basis @ law[:-1], len(self._basis)
        wanted = wanted + self._inputs(features) @ law
        course = np.zeros((len(wanted) + 1, *wanted.shape[1:-1], len(self._moves[0])))
        for step, now in enumerate(course[:-1]):
            wanted[step] += now[:, :size] @ gain
            bounded = self._policy.bound(
                torch.as_tensor(wanted[step]).to(self._policy.offset.device)
            )
            now[:, size:] = bounded.cpu().numpy() - controls[step]
            course[step + 1, :, :size] = (now[:, None] @ self._moves)[:, 0]
        return course[:-1], wanted

    def _residuals(self, course: Floats) -> list[tuple[Floats, Floats, Any]]:
        """Roots of the cost, with their response to a departure, and a factor on it."""
        size, by_rollout = len(self._basis), course.swapaxes(0, 1)
        effort = np.pad(self._effort, ((size, 0), (0, 0)))
        found: list[tuple[Floats, Floats, Any]] = [
            ((self._recording.controls + course[..., size:]) @ self._effort, effort, 1.0)
        ]
        for errors, effect, roots in self._squares:
            found.append((roots * (errors + (by_rollout @ effect).swapaxes(0, 1)), effect, roots))
        for errors, effect, roots in self._limits:
            errors = errors + (by_rollout @ effect).swapaxes(0, 1)
            beyond = errors.max(axis=2, keepdims=True).clip(min=0)
            worst = effect.mT[np.arange(len(effect)), errors.argmax(axis=2), :, None]
            found.append((roots * beyond, worst, roots * (beyond > 0)))
        return found

    def _jerks(self, course: Floats) -> Floats:
        controls = self._recording.controls + course[..., len(self._basis) :]
        return np.asarray(self._calm * np.diff(controls, axis=0, prepend=controls[:1]))

    def _cost(self, course: Floats) -> float:
        total = sum(np.square(it).sum() for it, *_ in self._residuals(course))
        total = (total + np.square(self._jerks(course)).sum()) / course.shape[1]
        return float(np.nan_to_num(total, nan=np.inf))

    def _normal_equations(self, law: Floats, course: Floats, wanted: Floats) -> Floats:
        """JᵀJ, with Jᵀr as its last column."""
        (steps, rollouts, causes), size = course.shape, len(self._basis)
        single, parts = np.float32, self._residuals(course)
        inputs = self._inputs(self._recording.features + course[..., :size]).astype(single)
        gain = (self._gain + self._basis @ law[:-1]).T.astype(single)
        passed = self._policy.bound_slope(wanted).astype(single)[..., None]
        residuals = np.concatenate([*(it for it, *_ in parts), self._jerks(course)], axis=2)
        effects = np.concatenate(
            [
                np.broadcast_to(effect.mT, (*it.shape, causes)) * np.asarray(scale)[..., None]
                for it, effect, scale in parts
            ],
            axis=2,
            dtype=single,
        )
        moves, actuators = np.ascontiguousarray(self._moves.mT, single), causes - size
        slopes, total = (
            np.zeros((rollouts, causes, law.size), single),
            np.zeros((law.size, law.size + 1)),
        )
        for span in np.array_split(np.arange(steps), -(-steps // _STEPS_AT_ONCE)):
            rows = np.empty((len(span), *residuals.shape[1:], law.size + 1), single)
            for row, step in zip(rows, span, strict=True):
                pushed = gain @ slopes[:, :size]
                for k in range(actuators):
                    pushed[:, k, k::actuators] += inputs[step]
                pushed *= passed[step]
                row[:, -actuators:, :-1] = (
                    bool(step) * self._calm[:, None] * (pushed - slopes[:, size:])
                )
                slopes[:, size:] = pushed
                row[:, :-actuators, :-1], row[..., -1] = effects[step] @ slopes, residuals[step]
                slopes[:, :size] = moves @ slopes
            flat = rows.reshape(-1, law.size + 1).astype(float)
            total += (flat.T @ flat)[:-1]
        return total / rollouts

    def best_step(self, caution: float) -> Step | None:
        """By Levenberg and Marquardt's method. `caution` prices the change itself."""
        law = np.zeros((self._basis.shape[1] + 1, len(self._effort)))
        course, wanted = self._course(law)
        first = least = self._cost(course)
        damping, price = caution, None
        for _ in range(_DESCENTS):
            equations = self._normal_equations(law, course, wanted)
            if not np.isfinite(equations).all():
                break
            bend, pull, before = equations[:, :-1], equations[:, -1], least
            if price is None:
                price = _usual_bend(bend, law.shape)
            for _ in range(_TRIES):
                matrix = bend + np.diag((caution + damping) * price)
                trial = law - np.linalg.solve(matrix, pull + caution * price * law.ravel()).reshape(
                    law.shape
                )
                tried = self._course(trial)
                if (cost := self._cost(tried[0]) + caution * price @ trial.ravel() ** 2) < least:
                    law, (course, wanted), least, damping = trial, tried, cost, damping / 5
                    break
                damping = max(10 * damping, 1e-6)
            if least > 0.998 * before:
                break
        if not least < first:
            return None
        gain = self._basis @ law[:-1]
        return Step(gain[: self._seen].T, law[-1] - self._centre @ gain, first - least)
