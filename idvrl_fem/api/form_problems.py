"""Pose a problem with Firedrake's or DOLFINx's own objects, and get fields back as `Function`s.

Those are imported only on a call, so that `from idvrl_fem import *` works without them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from idvrl_fem.model.problem import Problem
from idvrl_fem.reporting.results import Result, all_fields
from idvrl_fem.runtime.arrays import Floats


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
    u_old: Any = None,
    constants: Mapping[str, Any] | None = None,
    tags: Any = (),
    **problem: Any,
) -> Problem:
    """The problem F(u, t; v) = ∫ (Φ + noise) · v, for a residual of Firedrake or DOLFINx.

    F holds the step before as `u_old`, or else Irksome's `Dt`. `u_old` or `u` holds the start, and
    `t` is the `Constant` for time. None is changed. `actuators` are `Function`s, UFL expressions or
    `Actuator`s, and `bounds` is (min, max) for all or for each. `constants` gives names to
    `Constant`s, so that an actuator or a parameter of that name drives them. `cost` is a
    functional, the cost's rate. `fields` names the subspaces, and `tags` are further `MeshTags`.

    The other arguments are those of `Problem`: `duration`, `time_step`, `targets`, `noise` and so
    on. `time_step` may be the `Constant` in F, and `start` a function from a NumPy `Generator` to
    a `Function`.
    """
    from idvrl_fem.forms.posing import pose_script
    from idvrl_fem.forms.scripts import read_script

    script = read_script(F, u, t, bcs, cost, constants, u_old)
    return pose_script(script, u_old, fields, tags, actuators, bounds, **problem)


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
    from idvrl_fem.forms.firedrake.linear import pose_linear

    return pose_linear(function_space, form, actuators, bcs, start, source, **problem)


def to_firedrake(
    run: Result,
    function_space: Any,
    values: Floats | None = None,
    *,
    frame: int = -1,
    controlled: bool = True,
) -> Any:
    """A run's or a simulation's sample rollout at `run.times[frame]`, as a `Function` in the space.

    A space with fewer components gets the first fields. Other nodal `values`, such as
    `run.field(name)[k]`, may be given instead.
    """
    from idvrl_fem.forms.functions import components_of, function_from

    if values is None:
        count = components_of(function_space)
        values = all_fields(run, controlled)[frame, :count].astype(float)
        values = values[0] if len(values) == 1 else values
    return function_from(function_space, run.nodes, values)


def to_dolfinx(
    run: Result,
    space: Any,
    frame: int = -1,
    controlled: bool = True,
    *,
    values: Floats | None = None,
) -> Any:
    """As `to_firedrake`, for a function space of DOLFINx."""
    return to_firedrake(run, space, values, frame=frame, controlled=controlled)
