"""A problem's movable parts, as the learner's protocol has them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.errors import InputError
from idvrl_fem.learning.placing import PlacingState
from idvrl_fem.learning.protocol import Scouts
from idvrl_fem.mesh import simplices
from idvrl_fem.model.parts import Actuator, Control, Sensors
from idvrl_fem.model.placement import Site, moved, sites_of
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.simulation.simulator import FieldSimulator

_SCOUTS, _LEAST_SCOUTS, _MOST_KINDS = 48, 12, 8


class ProblemSites:
    """`build` makes a plant with the dynamics of `simulator`'s."""

    def __init__(
        self, problem: Problem, simulator: FieldSimulator, build: Callable[[Problem], Plant]
    ) -> None:
        self._problem, self._simulator, self._build = problem, simulator, build
        self.sites, self.size = sites_of(problem), float(problem.mesh.extent.max())
        starts = [site.room.nearest(site.place) for site in self.sites]
        for site, start in zip(self.sites, starts, strict=True):
            if start is None:
                raise InputError(f"{site.name}: start it within its `movable` box")
        self.places = np.array(starts)
        display = simulator.plant.display
        spacing = (
            np.median(simplices.edge_lengths(display.nodes[display.cells])) / problem.mesh.unit
        )
        widths = (
            problem.actuators[it.actuators[0]].width if it.actuators else 0 for it in self.sites
        )
        self.grains = np.array([max(spacing / 2, (it or 0) / 4) for it in widths])

    def allowed(self, site: int, place: Floats, otherwise: Floats) -> Floats:
        found = self.sites[site].room.nearest(place)
        return otherwise if found is None else found

    def problem_at(self, places: Floats) -> Problem:
        return moved(self._problem, self.sites, places)

    def at(self, places: Floats) -> FieldSimulator:
        return self._simulator.with_parts_of(self._build(self.problem_at(places)))

    def scouts(self) -> Scouts | None:
        """The task is the plain one: all is seen, at once, and the ranges are at their middles."""
        problem, sites = self.problem_at(self.places), [it for it in self.sites if it.actuators]
        kinds = [self._kind(site) for site in sites]
        distinct = [kind for k, kind in enumerate(kinds) if kind not in kinds[:k]]
        if not 0 < len(distinct) <= _MOST_KINDS:
            return None
        actuators = [
            it.replace(price=self._priced(k).price) for k, it in enumerate(problem.actuators)
        ]
        offers = []
        for kind in distinct:
            count = max(_SCOUTS // sum(map(len, distinct)), _LEAST_SCOUTS)
            # Scouts that overlap much could not be told apart.
            site = kinds.index(kind)
            apart = max(1.4 * (kind[0].width or 0), 3 * self.grains[site])
            places, first = sites[site].room.spread_out(count, apart), len(actuators)
            actuators += [part.replace(center=place) for place in places for part in kind]
            offers.append((np.arange(first, len(actuators)).reshape(-1, len(kind)), places))
        middles = {name: (it.min + it.max) / 2 for name, it in problem.ranges.items()}
        wide = problem.replace(
            actuators=[part.replace(max_rate=None, change_price=0) for part in actuators],
            sensors=Sensors(),
            control=Control(period=problem.control.period),
            parameters=problem.parameters | middles,
        )
        try:
            plant = self._build(wide)
        except InputError:  # Such as a scout that has no effect.
            return None
        own = [offers[distinct.index(kind)] for kind in kinds]
        return Scouts(
            self._simulator.like(plant),
            np.flatnonzero([not part.movable for part in problem.actuators]),
            [np.vstack([site.actuators, it]) for site, (it, _) in zip(sites, own, strict=True)],
            [np.vstack([place, it]) for place, (_, it) in zip(self.places, own, strict=False)],
        )

    def _priced(self, number: int) -> Actuator:
        """Its price would otherwise depend on the number of actuators."""
        problem, part = self._problem, self._problem.actuators[number]
        has_price = problem.has_tolerances or part.size
        return part.replace(price=self._simulator.gram[number, number] / 2) if has_price else part

    def _kind(self, site: Site) -> list[Actuator]:
        """Its actuators, but for their names and place."""
        return [self._priced(k).replace(name=None, center=self.places[0]) for k in site.actuators]

    def account(self, placing: PlacingState, objective: float, idle: float) -> dict[str, Any]:
        """For the summary. The rounds were judged on other noise, so they are scaled to it.

        At hopeless places a fit may fail, and doing nothing is then the better policy.
        """
        paths, judged = (
            self._problem.mesh.in_file_units(placing.path).swapaxes(0, 1),
            placing.objectives,
        )
        return {
            "parts": [
                {
                    "name": site.name,
                    "kind": "actuator" if site.actuators else "sensor",
                    "path": it.tolist(),
                }
                for site, it in zip(self.sites, paths, strict=True)
            ],
            "objectives": np.fmin(judged * objective / judged[-1], max(idle, objective)).tolist()
            if len(judged)
            else [objective],
            "finished": bool(placing.finished),
        }
