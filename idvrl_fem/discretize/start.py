"""The state at t = 0, and the constraints that it must meet from then on."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.factors import Factors
from idvrl_fem.discretize.points import Points, Scope, formula_at
from idvrl_fem.discretize.unknowns import Unknowns
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Value, sample, variables_of
from idvrl_fem.plant.parts import OfState, StepContext
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.runtime.arrays import Batch, Bools, Floats, Ints
from idvrl_fem.spaces.space import Space


def start_of(problem: Problem, space: Space, scope: Scope) -> Floats:
    """With the ranges at their middles."""
    start, unknowns = np.zeros(scope.unknowns.count), scope.unknowns
    for _, value, rows in _start_values(problem, unknowns):
        start[rows] = sample(value, unknowns.places(rows, space), **scope.usual_by_name)
    return with_prescribed_start(start, space, scope)


def _start_values(problem: Problem, unknowns: Unknowns) -> list[tuple[str, Value, Ints]]:
    value = problem.start.value
    by_field = value if isinstance(value, dict) else {unknowns.fields[0]: value}
    free = ((it, np.flatnonzero(unknowns.belongs_to(it) & ~unknowns.prescribed)) for it in by_field)
    return [(field, by_field[field], rows) for field, rows in free]


def with_prescribed_start(start: Floats, space: Space, scope: Scope) -> Floats:
    start, unknowns = start.copy(), scope.unknowns
    for _, value, rows in unknowns.prescriptions:
        start[rows] = sample(value, unknowns.places(rows, space), **scope.usual_by_name, t=0.0)
    return start


def start_drift(
    problem: Problem, space: Space, scope: Scope, start: Floats
) -> Callable[[Backend], OfState] | None:
    unknowns = scope.unknowns
    given = (*_start_values(problem, unknowns), *unknowns.prescriptions)
    parts = [(value, rows) for _, value, rows in given if variables_of(value) & set(problem.ranges)]

    def on(backend: Backend) -> OfState:
        places = [Points(unknowns.places(rows, space)) for _, rows in parts]
        values = [
            formula_at(it, scope, at, backend) for (it, _), at in zip(parts, places, strict=True)
        ]

        def drift(state: Batch, context: StepContext) -> Batch:
            total = 0 * state
            for (_, rows), value in zip(parts, values, strict=True):
                total[rows] += value(state, context) - backend.constant(start[rows, None])
            return total

        return drift

    return on if parts else None


def constrained(start: Floats, dynamics: Dynamics, time_step: float) -> Floats:
    """Very short implicit steps meet the constraints, and leave the rest of the state as it is."""
    instant, is_tested = 1e-4 * time_step, abs(dynamics.rate + dynamics.stiffness).sum(axis=1) > 0
    factors = Factors(
        dynamics.rate + instant * dynamics.stiffness + sparse.diags_array(1.0 * ~is_tested)
    )
    for _ in range(3):
        right = np.where(is_tested, dynamics.rate @ start + instant * dynamics.load, start)
        start = factors.solve(right[:, None])[:, 0]
    return start


def with_constraints_at_the_end(
    dynamics: Dynamics, rows: Bools, theta: float, step: float
) -> Dynamics:
    """Met at a step's middle, a constraint would keep all round-off, alternating in sign."""
    shares = np.where(rows, theta, 1.0)
    return replace(
        dynamics,
        rate=dynamics.rate + sparse.diags_array(theta * step * (1 - shares)) @ dynamics.stiffness,
        stiffness=sparse.diags_array(shares) @ dynamics.stiffness,
        load=shares * dynamics.load,
    )
