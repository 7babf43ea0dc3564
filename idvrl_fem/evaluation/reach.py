"""The least errors that any schedule within the bounds leaves, on the plant without its noise."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.goals import Goal
from idvrl_fem.simulation.simulator import FieldSimulator

# The knots of all inputs, by the nodal values that a trial may step through.
_TRIAL_VALUES, _FEWEST_UNKNOWNS, _MOST_UNKNOWNS = 4e6, 63, 400
_MOST_TIMES, _MOST_POINTS, _MOST_TRIALS = 200, 40, 30
_LIMITS_FIRST = 10.0


@dataclass(frozen=True)
class Reach:
    """By target: the mean error, and how far a limit is passed. By input: its share at a bound.

    `schedule` is shaped (periods, actuators).
    """

    errors: Floats
    excesses: Floats
    at_bound: Floats
    schedule: Floats


class _Search:
    """Inputs are linear between knots. With no window, a target counts over the last quarter."""

    def __init__(self, plant: Plant) -> None:
        quiet = replace(
            plant,
            rho=math.inf,
            start=replace(plant.start, noise=0.0),
            numerics=replace(plant.numerics, precision="float64"),
        )
        self._simulator = simulator = FieldSimulator(quiet)
        self._goals = [Goal(part, quiet, simulator.backend) for part in plant.cost.targets]
        drive, steps = plant.drive, simulator.steps
        unknowns = int(
            np.clip(_TRIAL_VALUES / plant.size / plant.steps, _FEWEST_UNKNOWNS, _MOST_UNKNOWNS)
        )
        knots = np.linspace(0, steps - 1, max(1, min(steps, unknowns // drive.count)))
        self._hats = np.array([np.interp(np.arange(steps), knots, it) for it in np.eye(len(knots))])
        known = np.abs(np.where(np.isfinite(drive.bounds), drive.bounds, 0)).max(axis=0)
        self._sizes = np.where(
            known > 0, known, np.sqrt(0.2 / drive.count / drive.effort.diagonal())
        )
        self.bounds = np.tile(drive.bounds / self._sizes, len(knots))
        self._every = max(1, plant.steps // _MOST_TIMES)
        self.at = lru_cache(1)(self._with_slopes)

    def controls(self, schedules: Floats) -> Floats:
        """Shaped (periods, schedules, actuators)."""
        knots = schedules.reshape(len(schedules), len(self._hats), -1) * self._sizes
        return np.asarray(self._hats.T @ knots).swapaxes(0, 1)

    def misses(self, schedules: Floats) -> list[tuple[Floats, Floats]]:
        """For each target its errors and its excesses, shaped (times, points, schedules)."""
        simulator, plant = self._simulator, self._simulator.plant
        found: list[tuple[list[Floats], list[Floats]]] = [([], []) for _ in self._goals]

        def watch(state: Batch, context: StepContext) -> None:
            step = round(context.t / plant.time_step)
            for goal, (errors, excesses) in zip(self._goals, found, strict=True):
                part = goal.part
                if not part.shares[step] or (np.flatnonzero(part.shares)[-1] - step) % self._every:
                    continue
                values = goal.values(state, context)[:, : len(schedules)]
                if part.weight and (step + 1 >= 0.75 * plant.steps or not part.shares.all()):
                    some = slice(None, None, -(-len(values) // _MOST_POINTS))
                    weights = part.mass.diagonal()[some, None]
                    errors.append(
                        (values - goal.wanted(state, context)[:, :1])[some]
                        * np.sqrt(weights / weights.sum())
                    )
                if limit := part.limit:
                    beyond = np.maximum(values - limit.greatest, limit.least - values)
                    excesses.append(
                        (beyond.max(axis=0, keepdims=True) + limit.margin / 4).clip(min=0)
                    )

        simulator = simulator.unpaired().watched_by(watch)
        simulator.reset(0, range(len(schedules)))
        for controls in self.controls(schedules):
            simulator.step(controls)
        none = [np.zeros((1, len(schedules)))]
        return [
            (np.array(errors or none), np.array(excesses or none)) for errors, excesses in found
        ]

    def _with_slopes(self, key: bytes) -> tuple[Floats, Floats]:
        x = np.frombuffer(key)
        perturbations = np.where(x + 1e-4 > self.bounds[1], -1e-4, 1e-4)
        rows = []
        for goal, (errors, excesses) in zip(
            self._goals, self.misses(np.vstack([x, x + np.diag(perturbations)])), strict=True
        ):
            part = goal.part
            unit = part.tolerance or (part.weight * part.mass.sum() or 1.0) ** -0.5
            for misses in (errors, _LIMITS_FIRST * excesses):
                rows.append(misses.reshape(-1, len(x) + 1) / unit / math.sqrt(len(misses)))
        table = np.vstack(rows)
        return table[:, 0], np.nan_to_num((table[:, 1:] - table[:, :1]) / perturbations)


@np.errstate(all="ignore")
def best_reach(plant: Plant) -> Reach | None:
    """By Gauss-Newton steps. None if the plant blows up under every steady input that is tried."""
    search = _Search(plant)
    least, greatest = search.bounds
    firsts = [
        np.clip(level, least + 1e-3, greatest - 1e-3) for level in (0.0, 0.3, -0.3, 1.0, -1.0)
    ]
    sizes = [np.square(search.at(it.tobytes())[0]).sum() for it in firsts]
    if not np.isfinite(sizes).any():
        return None
    x = optimize.least_squares(
        lambda x: search.at(x.tobytes())[0],
        firsts[np.nanargmin(sizes)],
        lambda x: search.at(x.tobytes())[1],
        (least, greatest),
        max_nfev=_MOST_TRIALS,
        ftol=1e-2,
        gtol=1e-2,
    ).x
    misses, margins = (
        search.misses(x[None]),
        [it.limit.margin / 4 if it.limit else 0 for it in plant.cost.targets],
    )
    is_stuck = (np.minimum(x - least, greatest - x) < 0.01).reshape(-1, plant.drive.count)
    return Reach(
        np.array([np.linalg.norm(errors) / math.sqrt(len(errors)) for errors, _ in misses]),
        np.array([excesses.max() for _, excesses in misses]) - margins,
        is_stuck.mean(axis=0),
        search.controls(x[None])[:, 0],
    )
