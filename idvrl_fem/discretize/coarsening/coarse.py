"""A problem on a coarser mesh, which still resolves its actuators, targets and sensors."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from idvrl_fem.discretize.build import degree_of
from idvrl_fem.discretize.coarsening.thinning import spacings, thinned
from idvrl_fem.discretize.size import nodes_of
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.generate import box_like
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.model.conditions import Periodic
from idvrl_fem.model.parts import Actuator, Target
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample
from idvrl_fem.runtime.arrays import Floats, Ints

_GRADING, _CELLS_ACROSS = 0.3, 3.0


def _of_simplices(mesh: Mesh, members: Ints) -> tuple[Floats, float]:
    size, dimension = simplices.measures(mesh.points[members]).sum(), members.shape[1] - 1
    return mesh.points[np.unique(members)], size ** (1 / dimension) if dimension else math.inf


def _extent_of(part: Actuator | Target, mesh: Mesh) -> tuple[Floats, float] | None:
    """The points that it covers, and how wide it is."""
    formula = part.formula if isinstance(part, Actuator) else part.where
    if part.center:
        radius = 1.25 * (part.width or 0) if isinstance(part, Actuator) else part.radius or 0
        is_near = np.linalg.norm(mesh.points - part.center, axis=1) < 1.2 * radius
        return np.vstack([part.center, mesh.points[is_near]]), 2 * radius
    if isinstance(part, Target) and part.lower and part.upper:
        is_inside = (mesh.points == mesh.points.clip(part.lower, part.upper)).all(axis=1)
        sides = np.sort(np.subtract(part.upper, part.lower).clip(max=mesh.extent))
        middle = np.mean([part.lower, part.upper], axis=0)
        return np.vstack([middle, mesh.points[is_inside]]), math.sqrt(sides[0] * sides[-1])
    if part.boundary:
        return _of_simplices(mesh, mesh.facets(*part.boundary))
    if part.region:
        return _of_simplices(mesh, mesh.cells[mesh.region(part.region)])
    if isinstance(formula, str):
        sizes = np.abs(sample(formula, mesh.points))
        if (is_strong := (sizes > 0.3 * sizes.max())[mesh.cells].any(axis=1)).any():
            return _of_simplices(mesh, mesh.cells[is_strong])
    return None


def _features(problem: Problem) -> Iterator[tuple[Floats, float]]:
    """Points, and the spacing of nodes that they need."""
    mesh, sensors = problem.mesh, problem.sensors
    patches = [
        Target(center=at, radius=sensors.radius, value=0) for at in sensors.points if sensors.radius
    ]
    parts: list[Actuator | Target] = [*problem.actuators, *problem.targets, *patches]
    for part in parts:
        if found := _extent_of(part, mesh):
            yield (
                mesh.points if getattr(part, "movable", False) else found[0],
                found[1] / _CELLS_ACROSS,
            )


def coarsened(problem: Problem, nodes: int, detail: float = 1.0) -> Problem:
    """With about so many nodes, and more where parts need them. `detail` refines the latter."""
    expanded, mesh, degree = problem.expanded(), problem.mesh, degree_of(problem)
    factor = (nodes_of(problem) / nodes) ** (1 / mesh.dimension)
    features = [(at, degree * size / detail) for at, size in _features(expanded)]
    coarse = _as_box(problem, factor, min((size for _, size in features), default=math.inf))
    if coarse is None:
        sizes, by_size = factor * spacings(mesh), defaultdict(list)
        for at, size in features:
            if size < sizes.max():
                by_size[math.floor(4 * math.log2(size))].append(at)
        for power, places in by_size.items():
            distances = Neighbours(np.vstack(places)).nearest(mesh.points, sizes.max() / _GRADING)[
                0
            ]
            sizes = np.minimum(sizes, 2 ** (power / 4) + _GRADING * distances)
        locked = np.zeros(len(mesh.points), bool)
        for part in (it for it in problem.conditions if isinstance(it, Periodic)):
            locked[mesh.facets(*(axis + end for axis in part.axes for end in ("min", "max")))] = (
                True
            )
        coarse = thinned(mesh, sizes, locked)
    # Noise on each node averages out over a larger cell.
    noise = problem.start.noise * math.sqrt(len(coarse.points) / len(mesh.points))
    return problem.replace(mesh=coarse, start=problem.start.replace(noise=noise))


def _as_box(problem: Problem, factor: float, finest: float) -> Mesh | None:
    """Unless grading would save much. Finite differences have no choice."""
    mesh = problem.mesh
    if mesh.grid is None or mesh.boundaries or mesh.regions:
        return None
    cells = np.array(mesh.grid) - 1
    plain = np.ceil(cells / factor).clip(min=np.minimum(cells, 2))
    needed = np.maximum(plain, np.ceil(mesh.extent / finest)).clip(max=cells)
    needs_grid = problem.discretization.backend == "fd" or problem.discretization.cells == "own"
    if needed.prod() > 2 * plain.prod() and not needs_grid:
        return None
    return box_like(mesh, (needed + 1).astype(int).tolist())
