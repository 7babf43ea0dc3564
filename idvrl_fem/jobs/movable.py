"""A problem's movable parts, as the learner's protocol has them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from idvrl_fem.learning.paired.placement.protocols import Candidates
from idvrl_fem.learning.paired.placement.search import PlacementState
from idvrl_fem.mesh import simplices
from idvrl_fem.model.parts import Actuator, Control
from idvrl_fem.model.placement import MovablePart, movable_parts_of, moved
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.sensors import Sensors
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.simulation.simulator import FieldSimulator

_CANDIDATES, _LEAST_CANDIDATES, _MOST_KINDS = 48, 12, 8


class ProblemParts:
    """`build` makes a plant with the dynamics of `simulator`'s."""

    def __init__(
        self, problem: Problem, simulator: FieldSimulator, build: Callable[[Problem], Plant]
    ) -> None:
        self._problem, self._simulator, self._build = problem, simulator, build
        self.movable, self.size = movable_parts_of(problem), float(problem.mesh.extent.max())
        starts = [movable_part.room.nearest(movable_part.place) for movable_part in self.movable]
        for movable_part, start in zip(self.movable, starts, strict=True):
            if start is None:
                raise InputError(f"{movable_part.name}: start it within its `movable` box")
        self.places = np.array(starts)
        display = simulator.plant.display
        spacing = (
            np.median(simplices.edge_lengths(display.nodes[display.cells])) / problem.mesh.unit
        )
        widths = (
            problem.actuators[it.actuators[0]].width if it.actuators else 0 for it in self.movable
        )
        self.grains = np.array([max(spacing / 2, (it or 0) / 4) for it in widths])

    def allowed(self, movable_part: int, place: Floats, otherwise: Floats) -> Floats:
        found = self.movable[movable_part].room.nearest(place)
        return otherwise if found is None else found

    def problem_at(self, places: Floats) -> Problem:
        return moved(self._problem, self.movable, places)

    def at(self, places: Floats) -> FieldSimulator:
        return self._simulator.with_parts_of(self._build(self.problem_at(places)))

    def candidates(self) -> Candidates | None:
        """The task is the plain one: all is seen, at once, and the ranges are at their middles."""
        problem, movable = self.problem_at(self.places), [it for it in self.movable if it.actuators]
        kinds = [self._kind(movable_part) for movable_part in movable]
        distinct = [kind for k, kind in enumerate(kinds) if kind not in kinds[:k]]
        if not 0 < len(distinct) <= _MOST_KINDS:
            return None
        actuators = [
            it.replace(price=self._priced(k).price) for k, it in enumerate(problem.actuators)
        ]
        offers = []
        for kind in distinct:
            count = max(_CANDIDATES // sum(map(len, distinct)), _LEAST_CANDIDATES)
            # Candidates that overlap much could not be told apart.
            movable_part = kinds.index(kind)
            apart = max(1.4 * (kind[0].width or 0), 3 * self.grains[movable_part])
            places, first = movable[movable_part].room.spread_out(count, apart), len(actuators)
            actuators += [part.replace(center=place) for place in places for part in kind]
            offers.append((np.arange(first, len(actuators)).reshape(-1, len(kind)), places))
        middles = {name: (it.min + it.max) / 2 for name, it in problem.ranges.items()}
        wide = problem.replace(
            actuators=[part.replace(max_rate=None, change_price=0) for part in actuators],
            sensors=Sensors(),
            units={},
            control=Control(period=problem.control.period),
            parameters=problem.parameters | middles,
        )
        try:
            plant = self._build(wide)
        except InputError:  # Such as a candidate that has no effect.
            return None
        own = [offers[distinct.index(kind)] for kind in kinds]
        return Candidates(
            self._simulator.like(plant),
            np.flatnonzero([not part.movable for part in problem.actuators]),
            [
                np.vstack([movable_part.actuators, it])
                for movable_part, (it, _) in zip(movable, own, strict=True)
            ],
            [np.vstack([place, it]) for place, (_, it) in zip(self.places, own, strict=False)],
        )

    def _priced(self, number: int) -> Actuator:
        """Its price would otherwise depend on the number of actuators."""
        problem, part = self._problem, self._problem.actuators[number]
        has_price = problem.has_tolerances or part.size
        return part.replace(price=self._simulator.gram[number, number] / 2) if has_price else part

    def _kind(self, movable_part: MovablePart) -> list[Actuator]:
        """Its actuators, but for their names and place."""
        return [
            self._priced(k).replace(name=None, center=self.places[0])
            for k in movable_part.actuators
        ]

    def account(self, placement: PlacementState, objective: float, idle: float) -> dict[str, Any]:
        """For the summary. The rounds were evaluated on other noise, so they are scaled to it.

        At hopeless places a fit may fail, and doing nothing is then the better policy.
        """
        paths, validation = (
            self._problem.mesh.in_file_units(placement.path).swapaxes(0, 1),
            placement.objectives,
        )
        return {
            "parts": [
                {
                    "name": movable_part.name,
                    "kind": "actuator" if movable_part.actuators else "sensor",
                    "path": it.tolist(),
                }
                for movable_part, it in zip(self.movable, paths, strict=True)
            ],
            "objectives": np.fmin(
                validation * objective / validation[-1], max(idle, objective)
            ).tolist()
            if len(validation)
            else [objective],
            "finished": bool(placement.finished),
        }
