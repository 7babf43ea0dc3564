"""The errors whose squares make up a step's cost, for a learner that wants to fit them."""

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.cost import PlacedTarget
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.functional_errors import MOST_VALUES, FunctionalErrors, patches
from idvrl_fem.simulation.goals import Goal

_MOST_TIMES = 4


class _Summary:
    """Of one target: its errors, as means over patches if they are many, and its worst values."""

    def __init__(self, part: PlacedTarget, plant: Plant, backend: Backend) -> None:
        self._goal, self._backend, size = Goal(part, plant, backend), backend, len(part.offset)
        places = plant.display.nodes[part.nodes][:size]
        self._means, mass = None, part.mass
        if size > MOST_VALUES:
            groups = patches(places, MOST_VALUES)
            rows = np.repeat(np.arange(len(groups)), list(map(len, groups)))
            members = sparse.csr_array((np.ones(size), (rows, np.concatenate(groups))))
            volumes = members @ part.mass.diagonal()
            self._means = (
                sparse.diags_array(1 / volumes) @ members @ sparse.diags_array(part.mass.diagonal())
            )
            mass = sparse.diags_array(volumes * part.mass.sum() / volumes.sum())
        self.blocks = [(plant.time_step * part.weight * mass.toarray(), False)] * bool(part.weight)
        if part.limit:
            groups = patches(places, MOST_VALUES)
            self._order, self._firsts = (
                np.concatenate(groups),
                np.cumsum([0, *map(len, groups[:-1])]),
            )
            sides = np.isfinite([part.limit.greatest, part.limit.least]).sum()
            self.blocks.append(
                (plant.time_step * part.limit.weight * np.eye(sides * len(groups)), True)
            )

    def __call__(self, state: Batch, context: StepContext) -> list[Floats]:
        goal, to_numpy, found = self._goal, self._backend.to_numpy, []
        values = to_numpy(goal.values(state, context))
        if goal.part.weight:
            errors = values - to_numpy(goal.wanted(state, context))
            found.append(errors if self._means is None else self._means @ errors)
        if limit := goal.part.limit:
            for sign, level in ((1, limit.greatest), (-1, limit.least)):
                if np.isfinite(level):
                    found.append(
                        np.maximum.reduceat(sign * (values[self._order] - level), self._firsts)
                        + limit.margin
                    )
        return found


class Errors:
    """They are taken a few times in each period. `blocks` is as the learner's protocol says."""

    def __init__(self, plant: Plant, backend: Backend) -> None:
        drive, self._backend = plant.drive, backend
        self._summaries: list[_Summary | FunctionalErrors] = [
            _Summary(part, plant, backend) for part in plant.cost.targets
        ]
        shares = [part.shares for part in plant.cost.targets]
        if plant.cost.functional:
            self._summaries.append(FunctionalErrors(plant, backend))
            shares.append(np.ones(plant.steps))
        spans = np.array_split(np.arange(drive.hold), min(drive.hold, _MOST_TIMES))
        self._times, self._hold = {int(span[len(span) // 2]) for span in spans}, drive.hold
        self._time_step = plant.time_step
        self._found: list[Floats] = []
        self._has_changes = bool(drive.change_prices.any())
        self.blocks: list[tuple[Floats, Floats, bool]] = [
            (np.diag(drive.change_prices), np.ones(plant.steps // drive.hold), False)
        ] * self._has_changes
        self.blocks += [
            (weights, own.reshape(-1, drive.hold)[:, span].sum(axis=1), is_limit)
            for span in spans
            for own, summary in zip(shares, self._summaries, strict=True)
            for weights, is_limit in summary.blocks
        ]
        if plant.cost.functional and not self._summaries[-1].blocks:
            self.blocks = []

    def take(self, state: Batch, context: StepContext) -> None:
        """A `Watcher`."""
        if (step := round(context.t / self._time_step) % self._hold) == 0:
            self._found = []
        if step in self._times:
            self._found += [it for summary in self._summaries for it in summary(state, context)]

    def found(self, change: Batch, count: int) -> Floats:
        """Of the last period, in which the commands made this `change`."""
        changes = [self._backend.to_numpy(change)] if self._has_changes else []
        return np.vstack(changes + self._found, dtype=np.float32)[:, :count].T
