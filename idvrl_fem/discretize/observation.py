"""What the policy sees. It does not depend on the mesh, so a policy runs on any discretization."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.discretize.points import Points, Scope, StateAtPoints
from idvrl_fem.discretize.shapes import quadrature_of
from idvrl_fem.mesh.generate import lattice
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.model.parts import Target
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.sensors import Sensors, each_of
from idvrl_fem.model.values import Value, of_ranges, sample, variables_of
from idvrl_fem.plant.parts import OfState, Readings, StepContext
from idvrl_fem.runtime.arrays import Batch, Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.text import place
from idvrl_fem.spaces.space import Space

# By the number of coordinates. The first two are the paper's grids.
_DEFAULT_LATTICE = {1: (64,), 2: (32, 32), 3: (8, 8, 8)}


def _layout(problem: Problem) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The observed fields, and the shape of the points."""
    sensors = problem.sensors
    on_lattice = sensors.lattice or _DEFAULT_LATTICE[problem.mesh.coordinates]
    counts = (sensors.count,) if sensors.count else on_lattice
    return sensors.fields or problem.equation.evolving, counts


def reading_count(problem: Problem) -> int:
    fields, counts = _layout(problem)
    return (len(fields) + sum(part.seen for part in problem.ranges.values())) * math.prod(counts)


def _largest_cell(mesh: Mesh) -> float:
    return float(mesh.cell_measures.max() ** (1 / mesh.dimension))


def _snapping(mesh: Mesh, counts: tuple[int, ...]) -> float | None:
    """A lattice would miss curves, surfaces and thin walls, so its points snap onto them."""
    snaps = mesh.coordinates == 3 or mesh.is_curve
    return float((mesh.extent / counts).max()) / 2 if snaps else None


@lru_cache(1)
def _on_the_lattice(mesh: Mesh, counts: tuple[int, ...]) -> tuple[Floats, Bools]:
    """Where its points read this mesh, and which of them do."""
    cells, weights = locate(mesh, lattice(mesh.lower, mesh.extent, counts), _snapping(mesh, counts))
    return (weights[:, None] @ mesh.points[mesh.cells[cells]])[:, 0], cells >= 0


def _probe(sensors: Sensors, space: Space, periods: list[float]) -> Sparse:
    points = np.reshape(sensors.points, (-1, space.mesh.coordinates))
    # A place may be on a curved boundary, which another mesh draws a little differently.
    reach = _largest_cell(space.mesh) if sensors.movable or space.mesh.original else None
    rows, inside = (
        space.probe(points, reach)
        if len(points)
        else (sparse.csr_array((0, space.size)), np.ones(0, bool))
    )
    if not inside.all():
        raise InputError(f"the sensor at {sensors.points[inside.argmin()]} is outside the mesh")
    shapes: list[dict[str, Any]] = []
    if sensors.radius:
        rows, shapes = rows[:0], [{"center": at, "radius": sensors.radius} for at in sensors.points]
    shapes += [{"boundary": name} for name in sensors.boundaries]
    shapes += [{"region": name} for name in sensors.regions]
    loads = (quadrature_of(None, Target(value=0, **it), space, periods).load() for it in shapes)
    return sparse.vstack([rows, *(sparse.csr_array([it / it.sum()]) for it in loads)], format="csr")


class Observation:
    """`matrix` takes the nodal values of all fields to readings of shape (fields, *points)."""

    def __init__(self, problem: Problem, space: Space) -> None:
        mesh, sensors = space.mesh, problem.sensors
        fields, counts = _layout(problem)
        if sensors.count:
            probe = _probe(sensors, space, problem.periods)
            points = probe @ space.nodes
        else:
            points = lattice(problem.mesh.lower, problem.mesh.extent, counts)
            if mesh.original:
                places, inside = _on_the_lattice(mesh.original, counts)
                probe = (
                    sparse.diags_array(1.0 * inside) @ space.probe(places, _largest_cell(mesh))[0]
                )
            else:
                probe, inside = space.probe(points, _snapping(mesh, counts))
            if not inside.any():
                raise InputError("the lattice of sensors misses the mesh. Give sensors.points")
        self._fields, self._ranges = fields, list(problem.ranges)
        choice = np.array([[field == name for name in problem.equation.fields] for field in fields])
        self._seen = [name for name, part in problem.ranges.items() if part.seen]
        choice = np.pad(choice.astype(float), ((0, len(self._seen)), (0, 0)))
        self.matrix = sparse.kron(sparse.csr_array(choice), probe, format="csr")
        self._sensors, self._points, self._shape = sensors, points, (len(choice), *counts)

    def readings(self, scope: Scope) -> Readings:
        live, count, biases = (
            abs(self.matrix).sum(axis=1) > 0,
            len(self._points),
            self._sensors.bias,
        )
        offset, each = self.matrix @ scope.unknowns.fixed, np.arange(len(live))
        drifts: list[tuple[Ints, Value]] = []
        for k, bias in enumerate(biases):
            rows = np.flatnonzero(live & (each % count == k if biases[1:] else True))
            if variables_of(bias) & set(scope.rows):
                drifts.append((rows, bias))
            else:
                offset[rows] += sample(bias, self._points[rows % count])
        drifts += zip(each.reshape(-1, count)[::-1], self._seen[::-1], strict=False)
        sensors, least, greatest = self._sensors, *(self._by_row(it, live) for it in ("min", "max"))
        rails = np.where(live, np.array([least, greatest], float), np.c_[[-np.inf, np.inf]])
        lags = self._by_row("lag", live)
        return Readings(
            *(self._shape, self.matrix @ scope.unknowns.extension, offset, live),
            noise=self._by_row("noise", live).astype(float),
            rails=rails if np.isfinite(rails).any() else None,
            lags=partial(of_ranges, lags, self._ranges) if any(each_of(sensors.lag)) else None,
            are_sensors=self._sensors != Sensors(),
            names=partial(self._names, live, scope.mesh),
            drift=partial(self._drift, drifts, scope) if drifts else None,
        )

    def _by_row(self, key: str, live: Bools) -> Any:
        """A value of the sensors for each reading, and 0 where that reads nothing."""
        given = np.array(each_of(getattr(self._sensors, key)), dtype=object)
        return np.where(live, np.resize(given, len(live)), 0.0)

    def _names(self, live: Bools, mesh: Mesh) -> list[str]:
        sensors = self._sensors
        points = np.array(sensors.points) if sensors.count else self._points
        places = [
            f"at {place(it)}" for it in mesh.in_file_units(points.reshape(-1, mesh.coordinates))
        ]
        places += [f"on {it}" for it in sensors.boundaries] + [f"in {it}" for it in sensors.regions]
        names = [f"{field} {it}" for field in self._fields for it in places]
        if len(sensors.names) == len(names):
            names = list(sensors.names)
        elif sensors.names:
            names = [f"{it}: {field}" for field in self._fields for it in sensors.names]
        seen = [name * (k == 0) for name in self._seen for k in range(len(places))]
        return [name * bool(is_live) for name, is_live in zip(names, live, strict=False)] + seen

    def _drift(self, drifts: list[tuple[Ints, Value]], scope: Scope, backend: Backend) -> OfState:
        places = (Points(self._points[rows % len(self._points)]) for rows, _ in drifts)
        readers = [StateAtPoints(scope, points, backend) for points in places]

        spans = [slice(it[0], it[-1] + 1) if (np.diff(it) == 1).all() else it for it, _ in drifts]

        def drift(state: Batch, context: StepContext) -> Batch:
            total = backend.zeros(self.matrix.shape[0], state.shape[1])
            for rows, (_, value), at in zip(spans, drifts, readers, strict=True):
                total[rows] += at.move_to(state, context).coefficient(value)
            return total

        return drift

    def nearest(self, points: Floats) -> Ints:
        return Neighbours(self._points).nearest(points)[1]
