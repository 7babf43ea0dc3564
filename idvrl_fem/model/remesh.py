"""Pose a problem on another mesh."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from idvrl_fem.mesh.generate import box_like
from idvrl_fem.mesh.graphs import distances_along
from idvrl_fem.mesh.locate import locate
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.read import is_in_memory, read_mesh
from idvrl_fem.model.parts import Actuator, Box, Target
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.sensors import Sensors
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_Part = TypeVar("_Part", Actuator, Target)


def remesh(problem: Problem, mesh: Mesh | str | Path | None, resolution: int | None) -> Problem:
    """The problem on `mesh`, or on its own box with `resolution` points along each axis."""
    if mesh is None and resolution is None:
        return problem
    if problem.is_discrete:
        raise InputError("a problem that was posed in UFL runs only on its own mesh")
    if resolution is not None:
        if mesh is not None or problem.mesh.grid is None:
            raise InputError("--resolution refines a box, not a mesh file. Give a finer --mesh")
        return problem.replace(mesh=box_like(problem.mesh, resolution))
    assert mesh is not None
    new = mesh if isinstance(mesh, Mesh) else read_mesh(mesh)
    try:
        return _fit(problem, new) if problem.fits_any_mesh else problem.replace(mesh=new)
    except InputError as error:
        raise InputError(
            f"{problem.name} on {new if is_in_memory(mesh) else mesh}: {error}"
        ) from None


def _fit(problem: Problem, mesh: Mesh) -> Problem:
    """Shrinking the mesh to the problem's size is the same as scaling every constant up to it."""
    old = problem.mesh
    if mesh.is_curve and old.coordinates == 1:
        mesh = _unrolled(mesh)
    if (mesh.dimension == 1) != (old.dimension == 1) or mesh.coordinates < old.coordinates:
        raise InputError(f"the problem is {old.dimension}D, and the mesh is {mesh.dimension}D")
    spanning = np.sort(mesh.extent)[-old.dimension :]
    unit = float(
        (spanning.prod() / np.sort(old.extent)[-old.dimension :].prod()) ** (1 / old.dimension)
    )
    lower = np.pad(old.lower, (0, mesh.coordinates - old.coordinates))
    mesh = dataclasses.replace(
        mesh,
        points=lower + (mesh.points - mesh.lower) / unit,
        origin=tuple(mesh.lower - unit * lower),
        unit=unit,
        own_cells=mesh.own_cells
        and dataclasses.replace(mesh.own_cells, bends=mesh.own_cells.bends / unit),
    )

    def moved(point: Sequence[float] | Floats) -> Floats:
        fractions = (np.array(point) - old.lower) / old.extent
        at = mesh.lower[: len(point)] + mesh.extent[: len(point)] * fractions
        return at if len(at) == mesh.coordinates else _lifted(at, mesh)

    def room_of(part: Actuator | Target | Sensors) -> dict[str, object]:
        if not isinstance(room := getattr(part, "movable", None), Box):
            return {}
        ends = np.array([moved(room.lower), moved(room.upper)])
        ends[:, len(room.lower) :] = [[mesh.lower[-1]], [mesh.lower[-1] + mesh.extent[-1]]]
        return {"movable": Box(lower=ends[0], upper=ends[1])}

    def placed(parts: list[tuple[str, _Part]], kind: str) -> list[_Part]:
        kept = []
        for name, part in parts:
            changes: dict[str, object] = {"name": name} | room_of(part)
            anchor: Floats | None = None
            if part.center:
                changes["center"] = anchor = moved(part.center)
            elif isinstance(part, Target) and part.lower and part.upper:
                anchor = moved(np.mean([part.lower, part.upper], axis=0))
                sides = np.subtract(part.upper, part.lower) / old.extent
                half = mesh.extent * np.resize(sides, mesh.coordinates) / 2
                changes |= {"lower": anchor - half, "upper": anchor + half}
            if anchor is not None and locate(mesh, anchor[None]).cells[0] < 0:
                _log.warning("the %s '%s' falls outside the mesh, and is dropped", kind, name)
            else:
                kept.append(part.replace(**changes))
        if not kept:
            raise InputError(
                f"every {kind} falls outside the mesh. Place your own in a problem file: "
                "`idvrl init MESH` writes one"
            )
        return kept

    actuators = list(zip(problem.actuator_names, problem.actuators, strict=True))
    targets = list(zip(problem.target_names, problem.targets, strict=True))
    return problem.replace(
        mesh=mesh,
        actuators=placed(actuators, "actuator"),
        targets=placed(targets, "target"),
        sensors=problem.sensors.replace(
            points=[moved(at) for at in problem.sensors.points], **room_of(problem.sensors)
        ),
    )


def _unrolled(curve: Mesh) -> Mesh:
    distances = distances_along(curve.points, curve.cells)
    if distances is None:
        raise InputError(
            "the problem needs a line with two ends, and this curve is closed, branches or has "
            "several parts. Pose it in a problem file: `idvrl init MESH` writes one"
        )
    repairs = (*curve.repairs, "straightened the curve: x is now the distance along it")
    return dataclasses.replace(curve, points=distances[:, None], repairs=repairs, own_cells=None)


def _lifted(at: Floats, mesh: Mesh) -> Floats:
    """A point of a 2D problem on a mesh in 3D: in the middle of the material along z, if any."""
    heights = mesh.lower[2] + mesh.extent[2] * np.linspace(0, 1, 401)
    column = np.column_stack([np.tile(at, (len(heights), 1)), heights])
    reach = float(mesh.extent[2]) / 400 if mesh.dimension == 2 else None
    inside = column[locate(mesh, column, reach).cells >= 0]
    return inside[len(inside) // 2] if len(inside) else column[0]
