"""What the policy sees. It does not depend on the mesh, so a policy runs on any discretization."""

import math

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.discretize.unknowns import Unknowns
from idvrl_fem.errors import InputError
from idvrl_fem.mesh.generate import lattice
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.model.parts import Sensors
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.parts import Readings
from idvrl_fem.spaces.space import Space

# By the number of coordinates. The first two are the paper's grids.
_DEFAULT_LATTICE = {1: (64,), 2: (32, 32), 3: (8, 8, 8)}


def _layout(problem: Problem) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The observed fields, and the shape of the points."""
    sensors = problem.sensors
    on_lattice = sensors.lattice or _DEFAULT_LATTICE[problem.mesh.coordinates]
    counts = (len(sensors.points),) if sensors.points else on_lattice
    return sensors.fields or problem.equation.evolving, counts


def reading_count(problem: Problem) -> int:
    fields, counts = _layout(problem)
    return len(fields) * math.prod(counts)


class Observation:
    """`matrix` takes the nodal values of all fields to readings of shape (fields, *points)."""

    def __init__(self, problem: Problem, space: Space) -> None:
        mesh, sensors = space.mesh, problem.sensors
        fields, counts = _layout(problem)
        if sensors.points:
            points = np.array(sensors.points)
            probe, inside = space.probe(points)
            if not inside.all():
                outside = sensors.points[inside.argmin()]
                raise InputError(f"the sensor at {outside} is outside the mesh")
        else:
            points = lattice(problem.mesh.lower, problem.mesh.extent, counts)
            # A lattice would miss curves, surfaces and thin walls, so its points snap onto them.
            snaps = mesh.coordinates == 3 or mesh.is_curve
            reach = float((mesh.extent / counts).max()) / 2 if snaps else None
            probe, inside = space.probe(points, reach)
            if not inside.any():
                raise InputError("the lattice of sensors misses the mesh. Give sensors.points")
        choice = np.array([[field == name for name in problem.equation.fields] for field in fields])
        self.matrix = sparse.kron(sparse.csr_array(choice.astype(float)), probe, format="csr")
        self._sensors, self._points, self._shape = sensors, points, (len(fields), *counts)

    def readings(self, unknowns: Unknowns) -> Readings:
        return Readings(
            self._shape,
            self.matrix @ unknowns.extension,
            self.matrix @ unknowns.fixed,
            abs(self.matrix).sum(axis=1) > 0,
            self._sensors.noise,
            are_sensors=self._sensors != Sensors(),
        )

    def nearest(self, points: Floats) -> Ints:
        return Neighbours(self._points).nearest(points)[1]
