"""What the policy sees. It does not depend on the mesh, so a policy runs on any discretization."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Sparse
from idvrl_fem.errors import InputError
from idvrl_fem.mesh.generate import lattice
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.model.problem import Problem
from idvrl_fem.simulation.channels import Channel
from idvrl_fem.spaces.space import Space

# By the number of coordinates. The first two are the paper's grids.
_DEFAULT_LATTICE = {1: (64,), 2: (32, 32), 3: (8, 8, 8)}


@dataclass(frozen=True)
class Observation:
    """`matrix` takes the nodal values of all fields to readings of shape (fields, *points)."""

    shape: tuple[int, ...]
    points: Floats
    matrix: Sparse


def _layout(problem: Problem) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The observed fields, and the shape of the points."""
    sensors = problem.sensors
    on_lattice = sensors.lattice or _DEFAULT_LATTICE[problem.mesh.coordinates]
    counts = (len(sensors.points),) if sensors.points else on_lattice
    return sensors.fields or problem.equation.evolving, counts


def reading_count(problem: Problem) -> int:
    fields, counts = _layout(problem)
    return len(fields) * math.prod(counts)


def make_observation(problem: Problem, space: Space) -> Observation:
    mesh, sensors = problem.mesh, problem.sensors
    fields, counts = _layout(problem)
    if sensors.points:
        points = np.array(sensors.points)
        probe, inside = space.probe(points)
        if not inside.all():
            raise InputError(f"the sensor at {sensors.points[inside.argmin()]} is outside the mesh")
    else:
        points = lattice(mesh.lower, mesh.extent, counts)
        # A lattice would miss curves, surfaces and thin walls, so its points snap onto them.
        snaps = mesh.coordinates == 3 or mesh.is_curve
        reach = float((mesh.extent / counts).max()) / 2 if snaps else None
        probe, inside = space.probe(points, reach)
        if not inside.any():
            raise InputError("the lattice of sensors misses the mesh. Give sensors.points")
    choice = np.array([[field == name for name in problem.equation.fields] for field in fields])
    matrix = sparse.kron(sparse.csr_array(choice.astype(float)), probe, format="csr")
    return Observation((len(fields), *counts), points, matrix)


def by_nearest_reading(channel: Channel, observation: Observation, nodes: Floats) -> Sparse:
    """The profiles, split up: row j · N + a is actuator a on the nodes nearest to reading j."""
    owners = Neighbours(observation.points).nearest(nodes[channel.places % len(nodes)])[1]
    profiles, actuators = channel.profiles.tocoo(), channel.profiles.shape[0]
    rows = owners[profiles.col] * actuators + profiles.row
    shape = (observation.matrix.shape[0] * actuators, len(channel.places))
    return sparse.csr_array((profiles.data, (rows, profiles.col)), shape=shape)
