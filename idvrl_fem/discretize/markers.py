"""Where pictures mark actuators, targets, sensors and named parts."""

import itertools

import numpy as np

from idvrl_fem.discretize.unknowns import Unknowns
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.conditions import OnBoundary
from idvrl_fem.model.parameters import names_in
from idvrl_fem.model.parts import Target
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample
from idvrl_fem.plant.display import Marker, MarkerKind
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.spaces.space import Space

_MOST_SENSORS = 200


def _marker(
    mesh: Mesh, kind: MarkerKind, name: str, at: Floats, outline: Floats | None = None
) -> Marker:
    outline = np.empty((0, 2, mesh.coordinates)) if outline is None else outline
    return Marker(kind, name, mesh.in_file_units(np.asarray(at)), mesh.in_file_units(outline))


def _most_central(points: Floats) -> Floats:
    return np.asarray(points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()])


def _group(mesh: Mesh, kind: MarkerKind, name: str, members: Ints) -> Marker:
    """Outline cells or facets. A sheet in 3D gets all its edges, and anything else its rim."""
    centre = _most_central(mesh.points[members].mean(axis=1))
    if members.shape[1] == mesh.dimension + 1 and mesh.dimension > 1:
        members = simplices.outer_facets(members)[0]
    if members.shape[1] == 1:
        members = members.repeat(2, axis=1)
    edges = members[:, simplices.corner_pairs(members.shape[1])].reshape(-1, 2)
    return _marker(mesh, kind, name, centre, mesh.points[edges])


def _target(mesh: Mesh, name: str, target: Target) -> Marker:
    if target.lower and target.upper:
        ends = np.clip([target.lower, target.upper], mesh.lower, mesh.lower + mesh.extent)
        corners = np.array(list(itertools.product(*ends.T)))
        edges = [
            (a, b) for a, b in simplices.corner_pairs(len(corners)) if (a ^ b).bit_count() == 1
        ]
        return _marker(mesh, "target", name, ends.mean(axis=0), corners[np.array(edges)])
    if target.center and target.radius:
        angles, axes = np.linspace(0, 2 * np.pi, 41)[:, None], np.eye(mesh.coordinates)
        planes = list(itertools.combinations(axes, 2)) or [(axes[0], 0 * axes[0])]
        rings = np.array([np.cos(angles) * a + np.sin(angles) * b for a, b in planes])
        outline = np.stack([rings[:, :-1], rings[:, 1:]], axis=2).reshape(-1, 2, mesh.coordinates)
        center = np.array(target.center)
        return _marker(mesh, "target", name, center, center + target.radius * outline)
    if target.boundary:
        return _group(mesh, "target", name, mesh.facets(*target.boundary))
    cells = mesh.cells[mesh.region(target.region)] if target.region else mesh.cells
    if target.where is not None:
        inside = (sample(target.where, mesh.points) != 0)[cells].sum(axis=1)
        cells = cells[inside >= min(inside.max(), mesh.dimension)]
    if mesh.dimension == 3 and len(cells) == len(mesh.cells):  # Its edges would hide the field.
        return _marker(mesh, "target", name, _most_central(mesh.points))
    return _group(mesh, "target", name, cells)


def with_named_inputs(
    profiles: Floats, dynamics: Dynamics, space: Space, unknowns: Unknowns
) -> Floats:
    """An actuator with no profile is drawn by where its linear part acts."""
    if dynamics.inputs is None:
        return profiles
    loads = (
        abs(unknowns.extension @ dynamics.inputs).toarray().reshape(-1, space.size, len(profiles))
    )
    sizes = space.mass.diagonal().clip(min=1e-3 * np.median(space.mass.diagonal()))
    return np.where(profiles.any(axis=1, keepdims=True), profiles, loads.sum(axis=0).T / sizes)


def of_task(problem: Problem, space: Space, profiles: Floats) -> list[Marker]:
    mesh, markers = space.mesh, []
    for name, actuator, profile in zip(
        problem.actuator_names, problem.actuators, profiles, strict=True
    ):
        if actuator.boundary:
            markers.append(_group(mesh, "actuator", name, mesh.facets(*actuator.boundary)))
        elif not profile.any():
            parts = (it for it in problem.conditions if isinstance(it, OnBoundary))
            if names := [on for part in parts if name in names_in(part) for on in part.on]:
                markers.append(_group(mesh, "actuator", name, mesh.facets(*names)))
        else:
            strongest = space.nodes[np.abs(profile) > 0.8 * np.abs(profile).max()]
            at = np.array(actuator.center or _most_central(strongest))
            markers.append(_marker(mesh, "actuator", name, at))
    sensors = problem.sensors
    markers += [_marker(mesh, "sensor", "", np.array(at)) for at in sensors.points[:_MOST_SENSORS]]
    markers += [_group(mesh, "sensor", "", mesh.facets(name)) for name in sensors.boundaries]
    markers += [_group(mesh, "sensor", "", mesh.cells[mesh.region(it)]) for it in sensors.regions]
    return markers + list(
        map(_target, itertools.repeat(mesh), problem.target_names, problem.targets)
    )


def of_setup(problem: Problem, mesh: Mesh) -> list[Marker]:
    return [
        _group(mesh, "group", f"{', '.join(part.on)}: {part.type_name}", mesh.facets(*part.on))
        for part in problem.conditions
        if isinstance(part, OnBoundary)
    ]


def of_mesh(mesh: Mesh) -> list[Marker]:
    groups = [
        *mesh.boundaries.items(),
        *((name, mesh.cells[rows]) for name, rows in mesh.regions.items()),
    ]
    # Larger groups first, so that those inside them are drawn on top.
    groups.sort(key=lambda group: (-group[1].shape[1], -len(group[1])))
    return [_group(mesh, "group", name, members) for name, members in groups[:60]]


def regions_of(mesh: Mesh, nodes: Floats, cells: Ints) -> dict[str, Ints]:
    """As numbers of other `cells`, which are drawn between the `nodes` of some elements."""
    if not mesh.regions or np.array_equal(cells, mesh.cells):
        return dict(mesh.regions)
    centres, size = nodes[cells].mean(axis=1), mesh.cell_measures.max() ** (1 / mesh.dimension)
    owners = locate(mesh, centres).cells
    if (outside := owners < 0).any():  # Of curved cells.
        owners[outside] = locate(mesh, centres[outside], size).cells
    return {name: np.flatnonzero(np.isin(owners, it)) for name, it in mesh.regions.items()}
