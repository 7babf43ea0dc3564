"""Whether the parts of a problem fit its mesh, its equation and each other."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.conditions import Dirichlet, OnBoundary
from idvrl_fem.model.formula import normal
from idvrl_fem.model.parameters import is_free_name, names_in, words_in
from idvrl_fem.model.parts import Actuator, Target
from idvrl_fem.model.sensors import each_of
from idvrl_fem.model.statement import Statement
from idvrl_fem.runtime.errors import unknown_name
from idvrl_fem.runtime.limits import MAX_STEPS

_MOST_RANGES_IN_A_TIME = 8


def check(problem: Statement) -> None:
    """The problem's definitions must be put in already."""
    _check_timing(problem)
    _check_mesh(problem)
    equation, sensors = problem.equation, problem.sensors
    for name in problem.parameters:
        is_argument = (
            name in ("field", "readings", "memory") and name in problem.ranges
        )  # Of a policy.
        if not is_free_name(name, equation.fields) or name in problem.input_rows or is_argument:
            raise ValueError(f"parameters: '{name}' is taken, or is no single word. Rename it")
    for label, part in _parts(problem):
        try:
            _check_place(problem, part)
            _check_variables(problem, part)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
    start = problem.start.value if isinstance(problem.start.value, dict) else {}
    for field in start:
        _check_field(field, equation.evolving)
    for field in sensors.fields:
        _check_field(field, (*equation.evolving, *equation.lower_order_fields))
    for field in problem.noise.fields:
        _check_field(field, equation.forced)
    for point in (*sensors.points, sensors.lattice):
        _check_length(problem, "sensors", point)
    _check_scales(problem)
    _check_each_sensor(problem)
    named = [*equation.fields, *problem.actuator_names, *problem.target_names, *sensors.names]
    for key in problem.units:
        if key not in (known := ["time", "length", *named, *problem.parameters]):
            raise ValueError(f"units: {unknown_name('name', key, known)}")


def _check_each_sensor(problem: Statement) -> None:
    """A place that reads several fields is one sensor, or one for each field."""
    sensors = problem.sensors
    counts = {sensors.count, sensors.count * len(sensors.fields or problem.equation.evolving)} - {0}
    lists = {key: each_of(getattr(sensors, key)) for key in ("noise", "lag", "min", "max")}
    for key, given in lists.items():
        if len(given) not in {1, *counts}:
            raise ValueError(f"sensors: give one {key}, or one for each sensor, not {len(given)}")
    if sensors.names and len(sensors.names) not in counts:
        raise ValueError(
            f"sensors: there are {len(sensors.names)} names, and {sensors.count} sensors"
        )
    least, greatest = (np.resize(lists[it], max(counts, default=1)) for it in ("min", "max"))
    if (least >= greatest).any():
        raise ValueError("sensors: min must be less than max")
    for name in set(sensors.names) & set(problem.actuator_names):
        raise ValueError(f"sensors: '{name}' is an actuator's name too. Rename one")


def check_names(problem: Statement) -> None:
    """Before the definitions are put in, which hides the constants."""
    words = words_in([problem.equation, problem.conditions, problem.noise], problem.parameters)
    names = [normal(it).replace("π", "pi") for it in problem.actuator_names]
    for name in sorted(words.intersection(names) - {*problem.input_rows, *problem.parameters}):
        meanings = {"e": "Euler's number", "pi": "the number π", "t": "the time"}
        meanings |= dict.fromkeys(AXES, "a coordinate")
        meanings |= dict.fromkeys(problem.equation.fields, "a field")
        raise ValueError(
            f"a formula uses '{name}', which could be an actuator or "
            f"{meanings.get(name, 'another one')}. Rename the actuator"
        )


def _whole(count: float) -> bool:
    return count > 0.999 and abs(count - round(count)) <= 1e-3


def _check_timing(problem: Statement) -> None:
    steps, period = problem.duration / problem.time_step, problem.control.period
    if max(steps, problem.start.warm_up / problem.time_step) > MAX_STEPS:
        raise ValueError(f"time_step is too short: the limit is {MAX_STEPS:,} steps")
    if not _whole(steps):
        raise ValueError(f"duration must be a whole number of time steps, not {steps:.6g}")
    if period and not (_whole(period / problem.time_step) and _whole(problem.duration / period)):
        raise ValueError(
            "control.period must be a whole number of time steps, and divide the duration"
        )
    times = {"control.delay": problem.control.delay, "control.lag": problem.control.lag}
    for key, value in (
        *times.items(),
        *(("sensors.lag", it) for it in each_of(problem.sensors.lag)),
    ):
        for name in sorted(names_in(value) - set(problem.ranges)):
            raise ValueError(f"{key}: {unknown_name('range', name, problem.parameters)}")
        if len(names_in(value)) > _MOST_RANGES_IN_A_TIME:
            raise ValueError(f"{key} may depend on at most {_MOST_RANGES_IN_A_TIME} ranges")
        if not all(0 <= it < math.inf for it in problem.extremes_of(value)):
            raise ValueError(f"{key} must be finite and not negative, over the whole ranges")
    if problem.extremes_of(problem.control.delay)[2] >= problem.duration:
        raise ValueError("control.delay must be shorter than the duration")


def _check_mesh(problem: Statement) -> None:
    equation, mesh = problem.equation, problem.mesh
    flat, takes_any = mesh.dimension == mesh.coordinates, len(equation.dimensions) == 3
    if not takes_any and not (flat and mesh.dimension in equation.dimensions):
        wanted = " or ".join(f"{dimension}D" for dimension in equation.dimensions)
        raise ValueError(f"the equation '{equation.type_name}' needs a flat {wanted} mesh")
    equation._check_axes(mesh.coordinates)
    if (axis := problem.radial_axis) is not None:
        if not takes_any or problem.is_discrete:
            raise ValueError(f"the equation '{equation.type_name}' has no axisymmetric form")
        if problem.axisymmetric == "spherical" and mesh.coordinates > 1:
            raise ValueError('axisymmetric = "spherical" needs a 1D mesh, along the radius')
        if not axis < mesh.coordinates < 3:
            raise ValueError("axisymmetric needs a mesh in the plane, or a line along the radius")
        if mesh.lower[axis] < -1e-9 * mesh.extent[axis]:
            raise ValueError(
                f"axisymmetric: {AXES[axis]} is the radius, so it must not be negative"
            )


def _parts(problem: Statement) -> Iterator[tuple[str, Any]]:
    yield from zip(problem.actuator_names, problem.actuators, strict=True)
    yield from zip(problem.target_names, problem.targets, strict=True)
    for condition in problem.conditions:
        if isinstance(condition, OnBoundary):
            yield f"{condition.type_name} condition", condition
    yield from ((key, getattr(problem, key)) for key in ("equation", "start", "noise", "sensors"))


def _check_place(problem: Statement, part: Any) -> None:
    equation = problem.equation
    if isinstance(part, Actuator | Target | OnBoundary):
        _check_field(part.field, equation.forced if isinstance(part, Actuator) else equation.fields)
    elif part is not problem.sensors:
        return
    if getattr(part, "measure", None) == "force":
        if not equation.lower_order_fields:
            raise ValueError("a force needs a flow. Otherwise measure the flux")
        _check_field(part.field, equation.evolving)
    for key in ("on", "boundary", "boundaries"):
        if names := getattr(part, key, None):
            problem.mesh.facets(*names)
    for region in filter(None, (getattr(part, "region", None), *getattr(part, "regions", ()))):
        problem.mesh.region(region)
    movable, mesh = getattr(part, "movable", None), problem.mesh
    for owner, key in itertools.product((part, movable), ("center", "lower", "upper")):
        if not isinstance(owner, str):
            _check_length(problem, key, getattr(owner, key, None))
    known = [*mesh.regions, *mesh.aliases, *mesh.sides, *mesh.boundaries] if movable else []
    if isinstance(movable, str) and movable not in known:
        raise ValueError(f"movable: {unknown_name('region or boundary', movable, known)}")


def _check_variables(problem: Statement, part: Any) -> None:
    axes, ranges = [*AXES[: problem.mesh.coordinates]], [*problem.ranges]
    known = [*axes, "t", *ranges, *problem.input_rows, *problem.equation.fields]
    if isinstance(part, Dirichlet):
        known = [*axes, "t", *ranges, *problem.input_rows]
    elif part is problem.start or part is problem.sensors:
        known = axes + ranges
    for key, value in part:
        if isinstance(part, Actuator | Target):
            known = [*axes, "t", *ranges] if key in ("value", "cost") else [*axes]
            known += problem.equation.fields * (key == "cost")
        for name in sorted(names_in(value) - set(known)):
            if name in (*ranges, *problem.input_rows, *problem.equation.fields):
                raise ValueError(f"{key} cannot depend on {name}")
            raise ValueError(
                f"{key}: {unknown_name('variable', name, [*known, *problem.parameters])}"
            )


def _check_scales(problem: Statement) -> None:
    used = names_in([problem.equation, problem.conditions, problem.noise])
    for name, actuator in zip(problem.actuator_names, problem.actuators, strict=True):
        if not (actuator.has_profile or normal(name) in used & problem.input_rows.keys()):
            raise ValueError(
                f"{name}: give center and width, or region, or boundary, or formula. Or use its "
                "name in a formula, such as a boundary's value"
            )
        if problem.has_tolerances and actuator.price is None and actuator.usual_size is None:
            raise ValueError(f"{name}: beside a tolerance, give its usual `size`, or min and max")


def _check_length(problem: Statement, key: str, point: Sequence[float] | None) -> None:
    if point and len(point) != (count := problem.mesh.coordinates):
        comma = " Is there a decimal comma?" if len(point) > count else ""
        raise ValueError(
            f"{key} has {len(point)} numbers, and the mesh has {count} coordinates.{comma}"
        )


def _check_field(field: str | None, known: Sequence[str]) -> None:
    if field is not None and field not in known:
        raise ValueError(unknown_name("field", field, known))
