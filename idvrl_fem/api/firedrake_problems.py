"""Pose a problem with Firedrake's own objects, and get fields back as `Function`s.

Firedrake is imported only on a call, so that `from idvrl_fem import *` works without it.
"""

from collections.abc import Sequence
from typing import Any

from idvrl_fem.model.parts import Start
from idvrl_fem.model.problem import Problem
from idvrl_fem.reporting.results import Run
from idvrl_fem.runs.run import stored_fields
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


def from_ufl(
    F: Any,
    u: Any,
    *,
    actuators: Sequence[Any] = (),
    t: Any = None,
    bcs: Any = (),
    cost: Any = None,
    bounds: Any = None,
    fields: Sequence[str] | None = None,
    **problem: Any,
) -> Problem:
    """The problem F(u, t; v) = ∫ (Φ + noise) · v, for a residual written with Irksome's `Dt`.

    `u` holds the start, and `t` is the `Constant` for time. Neither is changed. `actuators` are
    `Function`s, UFL expressions or `Actuator`s, and `bounds` is (min, max) for all or for each.
    `cost` is a functional, the cost's rate, and `fields` names the subspaces. The other arguments
    are those of `Problem`: `duration`, `time_step`, `targets`, `noise` and so on.
    """
    from idvrl_fem.forms.layout import Layout
    from idvrl_fem.forms.model import read_model
    from idvrl_fem.forms.posing import pose

    if isinstance(start := problem.get("start", Start()), Start) and start.value != 0:
        raise InputError("u holds the start. `start` takes only noise and warm_up here")
    model = read_model(F, u, t, bcs, cost)
    names = ("u", "velocity") if model.has_velocity and fields is None else fields
    return pose(model, Layout(model.variables.space, names), actuators, bounds, **problem)


def from_firedrake(
    function_space: Any,
    form: Any,
    *,
    actuators: Sequence[Any] = (),
    bcs: Any = (),
    start: Any = 0.0,
    source: float | str = 0.0,
    **problem: Any,
) -> Problem:
    """The problem ∫ u_t v + a(u, v) = L(v) + ∫ (source + Φ + noise) v.

    `form` is `a` or `a - L`. `start` is a `Function` or a UFL expression, and `source` a formula
    of x, y, z, t and u. The rest is as in `from_ufl`.
    """
    from idvrl_fem.forms.linear import pose_linear

    return pose_linear(function_space, form, actuators, bcs, start, source, **problem)


def to_firedrake(
    run: Run,
    function_space: Any,
    values: Floats | None = None,
    *,
    frame: int = -1,
    controlled: bool = True,
) -> Any:
    """The run's sample rollout at `run.times[frame]`, as a `Function` in the space.

    A space with fewer components gets the first fields. Other nodal `values`, such as
    `run.field(name)[k]`, may be given instead.
    """
    from idvrl_fem.forms.functions import function_from

    if values is None:
        values = stored_fields(run, controlled)[0][frame, : function_space.value_size].astype(float)
        values = values[0] if len(values) == 1 else values
    return function_from(function_space, run.nodes, values)
