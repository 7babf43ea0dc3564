"""How a controller does, in the user's own units."""

import math
from typing import Any

import numpy as np

from idvrl_fem.evaluation.moments import Moments
from idvrl_fem.plant.parts import Range, StepContext
from idvrl_fem.runtime.arrays import Arrays, Batch, Bools, Floats
from idvrl_fem.simulation.goals import Goal
from idvrl_fem.simulation.simulator import FieldSimulator

_SETTLED = 0.05  # With no tolerance: this share of the largest error.
_AT_A_BOUND = 0.01  # Of an input's range.
COURSES = ("mean", "wanted", "error", "lowest", "highest")


def _mean(values: Floats) -> float:
    return float(values.mean()) if values.size else math.nan


class Performance:
    """Watches batches of rollouts. After each, `keep` says which of them count."""

    def __init__(self, simulator: FieldSimulator, ranges: list[Range] | None = None) -> None:
        self._plant = plant = simulator.plant
        self._jumps = any(it.jumps and it.least < it.greatest for it in ranges or plant.ranges)
        self._backend = simulator.backend
        self._goals = [Goal(part, plant, simulator.backend) for part in plant.cost.targets]
        self.times = plant.time_step * np.arange(1, plant.steps + 1)
        self._sums = np.zeros((len(self._goals), len(COURSES), plant.steps))
        self._watched = 0
        self._means = Moments(np.zeros(1), *np.zeros((2, len(self._goals) * plant.steps)))
        self._past = np.zeros((len(self._goals), plant.steps))
        self._steps: list[Floats] = []
        self._inputs: list[Floats] = []
        self._finals: list[Floats] = []
        self._extremes: list[Floats] = []
        self._uses: list[Floats] = []
        self.in_full = True  # If false, only the final means are taken.

    def __call__(self, state: Batch, context: StepContext) -> None:
        if not self.in_full and context.t < self.times[-1] - 1.5 * self._plant.time_step:
            return
        rows, to_numpy = [], self._backend.to_numpy
        for goal in self._goals:
            part, values = goal.part, to_numpy(goal.values(state, context))
            wanted = np.broadcast_to(to_numpy(goal.wanted(state, context)), values.shape)
            errors = values - wanted
            squares = (errors * (part.mass @ errors)).sum(axis=0) / part.mass.sum()
            rows.append(
                [
                    part.mean(values),
                    part.mean(wanted),
                    squares,
                    values.min(axis=0),
                    values.max(axis=0),
                ]
            )
        self._steps.append(np.reshape(rows, (len(rows), len(COURSES), state.shape[1])))
        self._inputs.append(np.array(to_numpy(context.values[: self._plant.drive.count])))

    def taken(self) -> Arrays:
        """Of the last batch. `values` is shaped (steps, targets, `COURSES`, rollouts)."""
        found = {"values": np.array(self._steps), "inputs": np.array(self._inputs)}
        self._steps, self._inputs = [], []
        return found

    def keep(self, sound: Bools, taken: Arrays | None = None) -> None:
        kept, taken = np.flatnonzero(sound), taken or self.taken()
        steps, inputs = (np.moveaxis(taken[it], 0, -2)[..., kept] for it in ("values", "inputs"))
        self._finals.append(steps[:, :2, -1])
        if not self.in_full:
            return
        self._sums += steps.sum(axis=-1)
        self._watched += len(kept)
        if steps.size:
            self._means = self._means.joined(Moments.of(steps[:, 0].reshape(-1, len(kept))))
        extremes = []
        for goal, past, own in zip(self._goals, self._past, steps, strict=True):
            (means, wanted, _, lowest, highest), counts = own, goal.part.shares > 0
            # Each set-point is approached from its own side.
            sides = (wanted - means)[0] if goal.part.live else (wanted - means)[0].sum()
            past += ((means - wanted) * np.sign(sides)).sum(axis=1)
            extremes.append([lowest[counts].min(axis=0), highest[counts].max(axis=0)])
        self._extremes.append(np.reshape(extremes, (len(steps), 2, len(kept))))
        bounds, peaks = self._plant.drive.bounds[..., None, None], np.abs(inputs).max(axis=1)
        sizes = np.where(np.isfinite(room := bounds[1] - bounds[0]), room, peaks[:, None])
        is_stuck = (np.abs(inputs - bounds) <= _AT_A_BOUND * sizes).any(axis=0)
        self._uses.append(np.array([peaks, np.abs(inputs).sum(axis=1), is_stuck.sum(axis=1)]))

    def courses(self) -> Floats:
        """Means over the rollouts, shaped (targets, `COURSES`, steps). The error's is quadratic."""
        courses = self._sums / (self._watched or math.nan)
        courses[:, 2] = np.sqrt(courses[:, 2])
        return courses

    def spreads(self) -> Floats:
        """The standard deviation of each target's mean over the rollouts, at each step."""
        return self._means.std(is_deterministic=False).reshape(self._past.shape)

    def finals(self, course: int = 0) -> list[float]:
        return [_mean(row) for row in np.concatenate(self._finals, axis=-1)[:, course]]

    def targets(self) -> list[dict[str, Any]]:
        found, extremes = [], np.concatenate(self._extremes, axis=-1)
        each = zip(
            self._goals,
            self.courses()[:, 2],
            self._past,
            extremes,
            self.finals(),
            self.finals(1),
            strict=True,
        )
        for goal, errors, past, (lowest, highest), achieved, wanted in each:
            part = goal.part
            wanted = (
                wanted if part.live else float(f"{part.mean(part.desired(self.times[-1])):.12g}")
            )
            figures = {
                "name": part.name,
                "desired": wanted if part.weight else None,
                "achieved": achieved,
            }
            if part.weight:
                figures |= self._tracking(errors, part.shares > 0, part.tolerance) | {
                    "overshoot": max(0.0, float(past.max())) / (self._watched or math.nan)
                }
            if limit := part.limit:
                figures |= {
                    "min": limit.least,
                    "max": limit.greatest,
                    "lowest": float(lowest.min(initial=np.inf)),
                    "highest": float(highest.max(initial=-np.inf)),
                    "broken": _mean((lowest < limit.least) | (highest > limit.greatest)),
                }
            found.append(figures)
        return found

    def _tracking(self, errors: Floats, counts: Bools, tolerance: float | None) -> dict[str, Any]:
        last = np.flatnonzero(counts)[-1]
        outside = np.flatnonzero(~(errors[: last + 1] <= (tolerance or _SETTLED * errors.max())))
        settling = float(self.times[outside[-1]]) if len(outside) else 0.0
        # A window asks for the tolerance throughout. Otherwise it must be reached by the end.
        validation = errors[last] if counts.all() else errors[counts].max()
        can_tell = tolerance and not self._jumps
        return {
            "tolerance": tolerance,
            "met": bool(validation <= tolerance) if can_tell else None,
            "judged_error": float(validation) if can_tell else None,
            "rms_error": math.sqrt(_mean(errors[counts] ** 2)),
            "largest_error": float(errors[counts].max()),
            "final_error": float(errors[last]),
            "settling_time": None if last in outside else settling,
        }

    def actuators(self) -> list[dict[str, Any]]:
        plant, (peaks, sums, stuck) = self._plant, np.concatenate(self._uses, axis=-1)
        totals = np.abs(sum(abs(part.profiles) @ part.mass.sum(axis=1) for part in plant.channels))
        return [
            {
                "name": name,
                "peak": float(peaks[k].max(initial=0)),
                "energy": _mean(sums[k]) * plant.time_step * float(totals[k] or 1.0),
                "time_at_bound": _mean(stuck[k]) * plant.time_step,
            }
            for k, name in enumerate(plant.display.actuators)
        ]
