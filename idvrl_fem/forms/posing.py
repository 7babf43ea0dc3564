"""From a checked model to a problem."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from idvrl_fem.forms.actuators import interpolated, read_actuators
from idvrl_fem.forms.in_time import parts_in_time
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.model import Model
from idvrl_fem.forms.problem import FormEquation, FormProblem
from idvrl_fem.forms.residual import Split, rate_of_cost, split_residual
from idvrl_fem.forms.system import System
from idvrl_fem.forms.variables import flat, set_flat, terminals_of
from idvrl_fem.model.parameters import names_in
from idvrl_fem.model.parts import Target
from idvrl_fem.model.problem import quiet_by_default
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.firedrake_import import firedrake as fd

_log = Log(__name__)


def pose(model: Model, layout: Layout, actuators: Any, bounds: Any, **more: Any) -> FormProblem:
    """`more` are the other keys of a problem."""
    variables = model.variables
    split = split_residual(model.residual, variables)
    evolving = _evolving(split, layout)
    with_rate = np.unique(layout.parts[evolving]).tolist()
    driven = [1] if model.has_velocity else with_rate
    parts, profiles, forced = read_actuators(actuators, bounds, layout, variables, driven)
    forced = forced or driven
    held_at, moving = _dirichlet_values(model)
    held = _pinned(held_at(0.0), split, layout, with_rate, variables.start)
    of_walls = (parts_in_time(value, variables) for _, value, _ in model.conditions)
    system = System(
        layout.elements(forced),
        split.rate,
        split.stiffness,
        split.load + model.load,
        evolving,
        np.where(np.isnan(held), variables.start, held),
        held,
        moving,
        profiles,
        held_at if moving.any() else None,
        split.drive,
        split.remainder,
        None if model.cost is None else rate_of_cost(model.cost, variables),
        split.in_time._replace(of_others=sum(of_walls, split.in_time.of_others)),
    )
    targets = _on_each_component(more.pop("targets", ()), layout)
    forms = [model.residual] if model.cost is None else [model.residual, model.cost]
    scalars = [k for k in with_rate if len(layout.fields[k]) == 1]
    aimed_at = [k for k, own in enumerate(layout.fields) if targets and targets[0].field in own]
    equation = FormEquation(
        element=layout.element,
        names=layout.fields_of(range(len(layout.fields))),
        with_rate=layout.fields_of(with_rate),
        driven=layout.fields_of(forced),
        drawn=layout.fields[[*aimed_at, *scalars, *with_rate][0]],
        varies=bool(moving.any()) or any(variables.t in terminals_of(form) for form in forms),
    )
    if model.cost is None and not targets:
        more = quiet_by_default(more)
    problem = FormProblem(
        mesh=layout.view.mesh,
        equation=equation,
        actuators=parts,
        targets=targets,
        system=system,
        **more,
    )
    _check_keys(problem)
    return problem.signed()


def _check_keys(problem: FormProblem) -> None:
    for name in sorted(
        set(problem.ranges) - names_in(problem.expanded().model_copy(update={"parameters": {}}))
    ):
        raise InputError(
            f"parameters: nothing uses the range '{name}'. Formulas can, as in a Target's value, "
            "but it cannot stand for a Constant of the form"
        )
    noise = problem.noise
    if math.isfinite(noise.rho) and not (noise.fluctuation or "rho" in noise.model_fields_set):
        _log.warning(
            "white noise with rho = %g is added, since no strength is given. State one, or give "
            "noise=Noise(rho=float('inf')) for none",
            noise.rho,
        )


def _evolving(split: Split, layout: Layout) -> Bools:
    has_rate = abs(split.rate).sum(axis=0) > 0
    if split.remainder and split.remainder.rate is not None:  # It may vanish in places at first.
        return np.isin(layout.parts, layout.parts[has_rate])
    return np.asarray(has_rate)


def _as_field(value: Any, shape: tuple[int, ...]) -> Any:
    """Firedrake would copy a plain number into each coefficient, also where those are moments."""
    if not isinstance(value, ufl.classes.RealValue):
        return value
    return fd.Constant(np.full(shape, float(value)))


def _dirichlet_values(model: Model) -> tuple[Callable[[float], Floats], Bools]:
    """The values at a time, with NaN where there are none, and which of them change."""
    variables, values = model.variables, fd.Function(model.variables.space)
    conditions = [
        where.reconstruct(V=part, g=_as_field(value, part.value_shape))
        for part, value, where in model.conditions
    ]

    def applied(conditions: list[Any], t: float) -> Floats:
        variables.set_time(t)
        set_flat(values, np.full(len(variables.start), np.nan))
        for condition in conditions:
            condition.apply(values)
        return flat(values)

    changing = [
        condition
        for condition, (_, value, _) in zip(conditions, model.conditions, strict=True)
        if variables.t in terminals_of(value)
    ]
    return lambda t: applied(conditions, t), ~np.isnan(applied(changing, 0.0))


def _pinned(
    held: Floats, split: Split, layout: Layout, with_rate: list[int], start: Floats
) -> Floats:
    """A field that is known up to a constant, as an enclosed flow's pressure, keeps one value."""
    is_free = np.isnan(held)
    for part, subspace in enumerate(layout.subspaces):
        own = np.flatnonzero(layout.parts == part)
        if part not in with_rate and not subspace.value_shape and is_free[own].all():
            block, ones = split.stiffness[is_free][:, own], interpolated(fd.Constant(1), subspace)
            if np.abs(block @ ones).max() < 1e-10 * (abs(block) @ np.abs(ones)).max():
                place = own[np.abs(ones).argmax()]
                held[place] = start[place]
    return held


def _on_each_component(targets: Any, layout: Layout) -> list[Target]:
    """A target on a vector stands for one on each of its components."""
    by_name, found = dict(zip(layout.names, layout.fields, strict=True)), []
    for given in targets if isinstance(targets, Sequence) else [targets]:
        target = Target(**given) if isinstance(given, dict) else given
        if not isinstance(target, Target):
            raise InputError("targets must be a list of Targets. Give a UFL functional as `cost`")
        fields = by_name.get(target.field or layout.names[0], [])
        if len(fields) < 2:
            found.append(target)
            continue
        names = [target.name and f"{target.name} ({field})" for field in fields]
        found += [target.replace(field=f, name=n) for f, n in zip(fields, names, strict=True)]
    return found
