"""Pose a problem with Firedrake's own objects, and get fields back as `Function`s."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.errors import InputError
from idvrl_fem.model.assembled import Assembled
from idvrl_fem.model.equations import Heat
from idvrl_fem.model.parts import Actuator
from idvrl_fem.model.problem import Problem
from idvrl_fem.results.run import Run
from idvrl_fem.spaces import firedrake_input
from idvrl_fem.spaces.firedrake_space import function_from


def from_firedrake(
    function_space: Any,
    form: Any,
    *,
    actuators: Sequence[Any],
    bcs: Any = (),
    start: Any = 0.0,
    source: float | str = 0.0,
    **problem: Any,
) -> Problem:
    """The problem ∫ u_t v + a(u, v) = L(v) + ∫ (source + Φ + noise) v.

    `function_space` is P1 or P2 on simplices, and `form` is `a` or `a - L`. `actuators` and
    `start` are `Function`s or UFL expressions, and `source` is a formula of x, y, z, t and u. The
    other arguments are those of `Problem`: `targets`, `duration`, `time_step` and so on. The
    mesh's boundary markers become names: "1", "2", ...
    """
    space = firedrake_input.adopt(function_space)
    if not isinstance(actuators, Sequence) or not actuators:
        raise InputError("actuators must be a list of Functions or UFL expressions")
    matrix, load = firedrake_input.matrix_and_load(space, form)
    profiles = np.array([firedrake_input.nodal(space, actuator) for actuator in actuators])
    fixed = firedrake_input.fixed_values(space, bcs)
    assembled = Assembled(
        matrix.row,
        matrix.col,
        matrix.data,
        load,
        *fixed,
        profiles,
        firedrake_input.nodal(space, start),
    )
    posed = Problem(
        mesh=space.mesh,
        equation=Heat(diffusivity=0.0, heating=source),
        # These carry the count. Their profiles are the assembled ones.
        actuators=[Actuator(formula=1.0)] * len(actuators),
        assembled=assembled,
        **problem,
    )
    return posed.replace(training=posed.training.replace(degree=space.degree))


def to_firedrake(run: Run, function_space: Any, values: Floats | None = None) -> Any:
    """Nodal `values` of the run, such as `run.field()[k]`, as a `Function` in the space.

    By default, the controlled field at the final time.
    """
    return function_from(function_space, run.nodes, run.field()[-1] if values is None else values)
