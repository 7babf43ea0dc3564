"""From a checked model to a problem."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from idvrl_fem.forms.actuators import read_actuators
from idvrl_fem.forms.assembling import Assembly
from idvrl_fem.forms.derivatives import model_with_derivatives
from idvrl_fem.forms.differences import model_with_differences, step_value
from idvrl_fem.forms.expressions import terminals_of
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.model import Model, Script
from idvrl_fem.forms.problem import FormEquation, FormProblem
from idvrl_fem.forms.starts import checked_draw
from idvrl_fem.forms.system import CLOCKS, Setting
from idvrl_fem.model.formula import normal
from idvrl_fem.model.parameters import is_free_name, names_in
from idvrl_fem.model.parts import Start, Target
from idvrl_fem.model.problem import quiet_by_default
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)


def pose_script(
    script: Script, u_old: Any, fields: Any, tags: Any, actuators: Any, bounds: Any, **more: Any
) -> FormProblem:
    start, step = more.get("start", Start()), more.get("time_step")
    if isinstance(start, ufl.core.expr.Expr) or (isinstance(start, Start) and start.value != 0):
        raise InputError(
            "u holds the start. `start` takes only noise and warm_up here, or is a function that "
            "draws a field"
        )
    if u_old is not None or script.library.is_constant(step):
        more["time_step"] = step_value(script, step)
    if u_old is None:
        model = model_with_derivatives(script)
    else:
        model = model_with_differences(script, u_old, step)
    names = ("u", "velocity") if model.has_velocity and fields is None else fields
    forms = [it for it in (script.form, script.cost) if it is not None]
    layout = Layout(script.library, model.variables.space, names, forms, tags)
    return pose(model, layout, actuators, bounds, **more)


def pose(model: Model, layout: Layout, actuators: Any, bounds: Any, **more: Any) -> FormProblem:
    """`more` are the other keys of a problem."""
    variables, draw = model.variables, None
    if callable(more.get("start")):
        draw = checked_draw(more.pop("start"), variables)
        variables.start = draw(np.random.default_rng(0))
    usual = variables.usual[CLOCKS:].tolist()
    step = more["time_step"] if model.difference else None
    assembly = Assembly(model, layout, Setting(tuple(usual), (False,) * len(usual), step), draw)
    with_rate = assembly.with_rate
    driven = [1] if model.has_velocity else with_rate
    parts, profiles, forced = read_actuators(actuators, bounds, layout, variables, driven)
    forced = forced or driven
    system = assembly.system(layout.elements(forced), profiles)
    constants = dict(zip(variables.names, usual, strict=True))
    more["parameters"] = _with_defaults(more.get("parameters", {}), constants, parts, layout)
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
        varies=bool(system.held_at) or any(variables.t in terminals_of(form) for form in forms),
        constants={name: name for name in constants},
        has_own_scheme=bool(model.difference),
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


def _with_defaults(
    parameters: Any, constants: dict[str, float], actuators: Sequence[Any], layout: Layout
) -> Any:
    """A named Constant that nothing drives is a parameter with its present value."""
    if not isinstance(parameters, dict):
        return parameters
    for name in constants:
        if not (
            isinstance(name, str)
            and is_free_name(name, layout.fields_of(range(len(layout.fields))))
        ):
            raise InputError(f"constants: '{name}' is taken, or is no single word. Rename it")
    taken = {normal(str(it)) for it in (*parameters, *(part.name for part in actuators))}
    return {name: it for name, it in constants.items() if normal(name) not in taken} | parameters


def _check_keys(problem: FormProblem) -> None:
    for name in sorted(
        set(problem.ranges) - names_in(problem.expanded().model_copy(update={"parameters": {}}))
    ):
        raise InputError(
            f"parameters: nothing uses the range '{name}'. If it stands for a Constant of the "
            f'form, name that: constants={{"{name}": ...}}'
        )
    noise = problem.noise
    if math.isfinite(noise.rho) and not (noise.fluctuation or "rho" in noise.model_fields_set):
        _log.warning(
            "white noise with rho = %g is added, since no strength is given. State one, or give "
            "noise=Noise(rho=float('inf')) for none",
            noise.rho,
        )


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
