"""The targets as readings of the unknowns, and the prices of errors and of effort."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.host import Host
from idvrl_fem.discretize.points import Points, Scope, formula_at
from idvrl_fem.discretize.shapes import quadrature_of
from idvrl_fem.discretize.weak_form import WeakForm
from idvrl_fem.model.parameters import names_in
from idvrl_fem.model.parts import Target
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Value, of_ranges, sample, variables_of
from idvrl_fem.plant.cost import Balance, Limit, PlacedTarget
from idvrl_fem.plant.drive import Drive
from idvrl_fem.plant.parts import OfState
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Quadrature, Space

# In squared tolerances: all inputs at their usual size, and a point that is right at its limit.
_EFFORT, _AT_THE_LIMIT = 0.1, 30.0


def place_targets(
    problem: Problem, space: Space, scope: Scope, start: Floats, profiles: Floats
) -> list[PlacedTarget]:
    placed = []
    for name, target in zip(problem.target_names, problem.targets, strict=True):
        part = _placed(name, target, problem, space, scope)
        if target.is_through_boundary:
            part = _as_flux(part, target, problem, space, scope, start, profiles)
        placed.append(part)
    # The farther the targets are, the harder they pull against a limit.
    pulls = [
        np.abs(part.reading @ start + part.offset - part.desired(t)).max() / target.tolerance
        for part, target in zip(placed, problem.targets, strict=True)
        for t in np.linspace(problem.time_step, problem.duration, 5)
        if target.tolerance and target.value is not None and not part.balance
    ]
    firmness = _AT_THE_LIMIT + 2 * max(pulls, default=0.0)
    for part in (it for it in placed if it.formula):
        _refuse_if_not_finite(part, scope, start, problem.time_step)
    return [_priced(*it, problem, firmness) for it in zip(placed, problem.targets, strict=True)]


@np.errstate(all="ignore")
def _refuse_if_not_finite(part: PlacedTarget, scope: Scope, start: Floats, t: float) -> None:
    """Every rollout would seem to blow up."""
    assert part.formula is not None
    if not np.isfinite(part.formula(Host(np.float64))(*scope.batch(start[:, None], t))).all():
        raise InputError(f"the cost of the target '{part.name}' is not finite at the start")


def _desired(value: Value, points: Floats, usual: dict[str, float], t: float) -> Floats:
    return sample(value, points, **usual, t=t)


def _placed(
    name: str, target: Target, problem: Problem, space: Space, scope: Scope
) -> PlacedTarget:
    rule = quadrature_of(f"the target '{name}'", target, space, problem.periods)
    nodes = np.flatnonzero((mass := rule.mass()).diagonal() > 0)
    field, points, mass = (
        target.field or problem.equation.fields[0],
        space.nodes[nodes],
        mass[nodes][:, nodes],
    )
    values = sparse.eye_array(space.size, format="csr")[nodes]
    if target.measure != "field":
        size = mass.sum()
        values, points = sparse.csr_array(mass.sum(axis=0)[None] / size) @ values, points[:1]
        mass = sparse.csr_array([[size if target.measure == "mean" else 1.0]])
    value = target.value or 0.0
    desired, names = partial(_desired, value, points, scope.usual_by_name), variables_of(value)
    for t in (problem.time_step, problem.duration):
        desired(t)  # Refuses a formula that is not finite, before any training.
    reading, offset = scope.unknowns.reading(field, target.scale * values)
    live = partial(formula_at, value, scope, Points(points)) if names & set(scope.rows) else None
    goal = target.weight, desired, "t" in names, _shares(name, target, problem)
    formula = None if target.cost is None else partial(_integral, target, rule, scope)
    return PlacedTarget(
        name, field, target.measure, nodes, reading, offset, mass, *goal, live=live, formula=formula
    )


def _integral(target: Target, rule: Quadrature, scope: Scope, backend: Backend) -> OfState:
    assert target.cost is not None
    points = Points(rule.points, None, lambda axis: rule.values)
    density = formula_at(target.cost, scope, points, backend)
    weights = backend.constant(target.weight * rule.weights[:, None])
    return lambda state, context: (weights * density(state, context)).sum(0)


def _shares(name: str, target: Target, problem: Problem) -> Floats:
    ends = np.arange(1, problem.steps + 1)
    if target.at_end:
        return (ends == problem.steps) / problem.time_step
    first, last = np.divide([target.after, target.until or np.inf], problem.time_step)
    shares = ((ends > first + 1e-6) & (ends < last + 1e-6)).astype(float)
    if not shares.any():
        raise InputError(f"the target '{name}' never counts: no step ends within its window")
    return shares


def _as_flux(
    part: PlacedTarget,
    target: Target,
    problem: Problem,
    space: Space,
    scope: Scope,
    start: Floats,
    profiles: Floats,
) -> PlacedTarget:
    """What the equation lacks at the boundary's nodes, if nothing is let in there."""
    if problem.is_discrete:
        raise InputError("in a model from UFL, write a flux or a force into the `cost`")
    facets = space.mesh.facets(*target.boundary)
    test = sparse.csr_array(np.isin(np.arange(space.size), space.nodes_on(facets))[None] * 1.0)
    tests: Callable[[str], Sparse] = lambda field: test * (field == part.field)  # noqa: E731
    own = WeakForm(problem, space, scope, start, tests, facets).dynamics()
    acts = [
        not it.boundary and (it.field or problem.equation.forced[0]) == part.field
        for it in problem.actuators
    ]
    inputs = sparse.csr_array(test @ space.mass @ profiles.T * acts)
    inputs = inputs if own.inputs is None else inputs + own.inputs
    at_end, rate = np.where(own.evolving, problem.theta, 1.0), own.rate / problem.time_step
    # The force on a body is the momentum that leaves the fluid.
    scale, loads = target.scale * (-1 if target.measure == "force" else 1), own.loads
    return replace(
        part,
        reading=sparse.csr_array(scale * (own.stiffness * at_end + rate)),
        offset=-scale * own.load,
        balance=Balance(
            sparse.csr_array(scale * (own.stiffness * (1 - at_end) - rate)),
            -scale * inputs,
            None if loads is None else lambda t: -scale * loads(t),
            own.terms,
            -scale,
        ),
    )


def _priced(part: PlacedTarget, target: Target, problem: Problem, firmness: float) -> PlacedTarget:
    """With a tolerance, an error of that size costs 1 for each unit of the whole duration."""
    tolerance, least, greatest = target.tolerance, target.min, target.max
    is_squared = target.value is not None or target.has_limit
    if tolerance is None and problem.has_tolerances and target.weight == 1 and is_squared:
        alike = (
            it
            for it in problem.targets
            if (it.field, it.is_through_boundary) == (target.field, target.is_through_boundary)
        )
        tolerance = min(filter(None, (it.tolerance for it in alike)), default=None)
        if tolerance is None:
            raise InputError(f"the target '{part.name}' needs a tolerance, as the others have")
    weight, limit = target.weight, None
    if tolerance:
        part, weight = replace(part, shares=part.shares / part.shares.mean()), tolerance**-2
    if target.has_limit:
        least, greatest = (
            -np.inf if least is None else least,
            np.inf if greatest is None else greatest,
        )
        margin = min(tolerance or 0.0, (greatest - least) / 4)
        limit = Limit(least, greatest, margin, firmness / margin**2 if margin else weight)
    weight = 0.0 if target.value is None else weight / (part.mass.sum() if tolerance else 1)
    return replace(part, weight=weight, tolerance=tolerance, limit=limit)


def make_drive(problem: Problem, gram: Floats) -> Drive:
    """An actuator with a price of its own shares none with the others."""
    actuators, effort, step = problem.actuators, gram.copy(), problem.time_step
    for k, part in enumerate(actuators):
        size = part.usual_size if problem.has_tolerances else part.size
        if part.price or size or not part.has_profile:
            effort[k], effort[:, k] = 0, 0
            effort[k, k] = 2 * (part.price or (_EFFORT / len(actuators) / size**2 if size else 0.5))
    least = [-np.inf if part.min is None else part.min for part in actuators]
    greatest = [np.inf if part.max is None else part.max for part in actuators]
    times = problem.control.delay, problem.control.lag
    return Drive(
        np.array([least, greatest]),
        np.array([not part.has_profile for part in actuators]),
        effort,
        np.array([part.change_price for part in actuators]) / problem.period,
        np.array([part.max_rate or np.inf for part in actuators]) * problem.period,
        np.array([part.rest if part.start is None else part.start for part in actuators], float),
        round(problem.period / step),
        problem.extremes_of(times[0])[2] / step,
        problem.extremes_of(times[1])[1] / step,
        (lambda it: of_ranges(times, [*problem.ranges], it) / step) if names_in(times) else None,
        np.array([np.nan if part.safe is None else part.safe for part in actuators]),
    )
