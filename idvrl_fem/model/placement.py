"""The parts of a problem that may move, and where they may go."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.parts import Actuator, Box
from idvrl_fem.model.problem import Problem
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError

MOST_MOVABLE_PARTS = 64
_MOST_SAMPLES = 20_000


class Room:
    """Where a part may be: within each of some sets of cells or facets, and within a box."""

    def __init__(self, mesh: Mesh, sets: Sequence[Sequence[str]], box: Box | None) -> None:
        members, *others = sorted((_members(mesh, it) for it in sets), key=lambda it: it.shape[1])
        for other in others:
            members = members[np.isin(members, other).all(axis=1)]
        self._ends = np.array([box.lower, box.upper] if box else [[-np.inf], [np.inf]])
        corners = mesh.points[members]
        members = members[
            ((corners.max(axis=1) >= self._ends[0]) & (corners.min(axis=1) <= self._ends[1])).all(1)
        ]
        if members.shape[1] < 2 or not len(members):
            raise InputError("it has no room: `movable` names a point, or lies where it cannot act")
        self._mesh = Mesh(mesh.points, members)

    @cached_property
    def _centres(self) -> Floats:
        return np.asarray(self._mesh.points[self._mesh.cells].mean(axis=1))

    def nearest(self, point: Floats) -> Floats | None:
        """None if the search ends outside the box."""
        mesh, slack = self._mesh, 1e-9 * self._mesh.extent.max()
        for _ in range(10):
            point = point.clip(*self._ends)
            near = np.argsort(np.square(self._centres - point).sum(axis=1))[:50]
            few = Mesh(mesh.points[mesh.cells[near].ravel()], _in_turn(mesh.cells[near]))
            reach = 2 * float(np.linalg.norm(few.points - point, axis=1).max())
            [cell], [weights] = locate(few, point[None], reach)
            found = weights @ few.points[few.cells[cell]]
            point = point if np.abs(found - point).max() < slack else found
            if np.abs(point - point.clip(*self._ends)).max() <= slack:
                return np.asarray(point.clip(*self._ends))
        return None

    def spread_out(self, count: int, apart: float = 0.0) -> Floats:
        """The middles of patches of about one size. Fewer, if they would not be so far `apart`."""
        rng, sizes = np.random.default_rng(0), self._mesh.cell_measures
        cells = self._mesh.cells[rng.choice(len(sizes), _MOST_SAMPLES, p=sizes / sizes.sum())]
        weights = rng.dirichlet(np.ones(cells.shape[1]), len(cells))
        points = (weights[:, None] @ self._mesh.points[cells])[:, 0]
        groups = [points[(points == points.clip(*self._ends)).all(axis=1)]]
        if apart:
            room = sizes.sum() * len(groups[0]) / _MOST_SAMPLES / apart**self._mesh.dimension
            count = min(count, max(2, int(room)))
        while len(groups) < min(count, sum(map(len, groups))):
            widest = groups.pop(int(np.argmax([len(it) * it.var(axis=0).sum() for it in groups])))
            groups += np.array_split(widest[np.argsort(widest[:, widest.var(axis=0).argmax()])], 2)
        middles = (
            it[np.square(it - it.mean(axis=0)).sum(axis=1).argmin()] for it in groups if len(it)
        )
        return np.reshape(list(middles), (-1, points.shape[1]))


def _members(mesh: Mesh, names: Sequence[str]) -> Ints:
    if names and names[0] in mesh.regions | mesh.aliases:
        return np.asarray(mesh.cells[mesh.region(names[0])])
    return mesh.facets(*names) if names else mesh.cells


def _in_turn(cells: Ints) -> Ints:
    return np.arange(cells.size).reshape(cells.shape)


@dataclass(frozen=True, eq=False)
class MovablePart:
    """One sensor, or else some actuators, by their numbers."""

    name: str
    place: Floats
    room: Room
    actuators: tuple[int, ...] = ()
    sensor: int = 0


def _room(name: str, mesh: Mesh, movable: bool | str | Box, own: Sequence[str] = ()) -> Room:
    try:
        sets = [own, [movable]] if isinstance(movable, str) else [own]
        return Room(mesh, sets, movable if isinstance(movable, Box) else None)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def movable_parts_of(problem: Problem) -> list[MovablePart]:
    """Actuators on different fields that start at one place are one device, and stay together."""
    mesh, parts, names = problem.mesh, problem.actuators, problem.actuator_names
    fields = [part.field or problem.equation.forced[0] for part in parts]
    groups: list[list[int]] = []
    for k in (k for k, part in enumerate(parts) if part.movable):
        alike = (
            it
            for it in groups
            if (parts[it[0]].center, parts[it[0]].movable) == (parts[k].center, parts[k].movable)
            and fields[k] not in [fields[other] for other in it]
        )
        if (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(k)
    found = []
    for group in groups:
        name, part = " and ".join(names[k] for k in group), parts[group[0]]
        room = _room(name, mesh, part.movable, [part.region] if part.region else part.boundary)
        found.append(MovablePart(name, np.array(part.center), room, tuple(group)))
    if movable := problem.sensors.movable:
        room = _room("sensors", mesh, movable)
        points = enumerate(problem.sensors.points)
        found += [MovablePart(f"sensor {k + 1}", np.array(at), room, sensor=k) for k, at in points]
    if len(found) > MOST_MOVABLE_PARTS:
        raise InputError(
            f"at most {MOST_MOVABLE_PARTS} parts can be movable, and here {len(found)} are"
        )
    return found


def moved(problem: Problem, movable: Sequence[MovablePart], places: Floats) -> Problem:
    actuators: list[Actuator] = list(problem.actuators)
    points = list(problem.sensors.points)
    for moving, place in zip(movable, places.tolist(), strict=True):
        for k in moving.actuators:
            actuators[k] = actuators[k].replace(center=place)
        if not moving.actuators:
            points[moving.sensor] = place
    return problem.replace(actuators=actuators, sensors=problem.sensors.replace(points=points))
