"""Put a plant together from a problem and a space."""

from dataclasses import replace
from functools import partial

import numpy as np

from idvrl_fem.discretize import channels, markers
from idvrl_fem.discretize.goals import make_drive, place_targets
from idvrl_fem.discretize.observation import Observation
from idvrl_fem.discretize.points import Points, Scope
from idvrl_fem.discretize.pointwise import PointwiseTerms, shown_values
from idvrl_fem.discretize.profiles import actuator_profiles
from idvrl_fem.discretize.start import (
    constrained,
    start_drift,
    start_of,
    with_constraints_at_the_end,
)
from idvrl_fem.discretize.unknowns import find_unknowns
from idvrl_fem.discretize.weak_form import WeakForm, with_prescribed_rows
from idvrl_fem.model.conditions import Periodic
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.cost import Cost, Functional
from idvrl_fem.plant.display import Display
from idvrl_fem.plant.parts import Range, Start
from idvrl_fem.plant.plant import Dynamics, Numerics, Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.choose import make_space
from idvrl_fem.spaces.revolved import Revolved
from idvrl_fem.spaces.space import Space


def degree_of(problem: Problem) -> int:
    needs_quadratic = bool(problem.equation.lower_order_fields)
    if needs_quadratic and (
        problem.discretization.degree == 1 or problem.discretization.backend == "fd"
    ):
        raise InputError(f"'{problem.equation.type_name}' needs --backend=fem with --degree 2")
    return problem.discretization.degree or (2 if needs_quadratic else 1)


def space_for(problem: Problem) -> Space:
    settings, is_periodic = (
        problem.discretization,
        any(isinstance(it, Periodic) for it in problem.conditions),
    )
    if settings.element == "dg" and (is_periodic or problem.equation.lower_order_fields):
        what = "a periodic condition" if is_periodic else f"'{problem.equation.type_name}'"
        raise InputError(f"{what} needs continuous elements. Use --element cg")
    kind = settings.backend, settings.engine, degree_of(problem)
    if settings.lumped and kind[2] > 1:
        raise InputError("--lumped needs degree 1. With a higher one, refine the mesh instead")
    space = make_space(problem.mesh, *kind, settings.element == "cg", settings.cells == "own")
    if problem.radial_axis is None:
        return space
    return Revolved(space, problem.radial_axis, problem.axisymmetric == "spherical")


def discretize(problem: Problem, space: Space, in_series: bool = False) -> Plant:
    """With `in_series`, a poor conductor that lies within a cell blocks it in every direction."""
    problem = problem.expanded()
    unknowns = find_unknowns(problem, space)
    scope = Scope.of(problem, space, unknowns)
    start = start_of(problem, space, scope)
    scope = replace(scope, start=start)
    form = WeakForm(problem, space, scope, start, unknowns.testing, in_series=in_series)
    dynamics = form.prescribe().dynamics()
    if problem.equation.lower_order_fields:
        start = constrained(start, dynamics, problem.time_step)
        rows = unknowns.belongs_to(*problem.equation.lower_order_fields) & ~unknowns.prescribed
        dynamics = with_constraints_at_the_end(dynamics, rows, problem.theta, problem.time_step)
    dynamics = with_prescribed_rows(dynamics, unknowns.prescribed, problem.theta, problem.time_step)
    profiles = actuator_profiles(problem, space)
    domain = channels.domain_patch(problem, space, unknowns, profiles)
    return complete(problem, space, scope, dynamics, start, profiles, domain)


def complete(
    problem: Problem,
    space: Space,
    scope: Scope,
    dynamics: Dynamics,
    start: Floats,
    profiles: Floats,
    domain: channels.Patch,
    functional: Functional | None = None,
) -> Plant:
    """Add what follows from the nodal values alone: targets, sensors, gains and pictures."""
    unknowns, observation = scope.unknowns, Observation(problem, space)
    targets = place_targets(problem, space, scope, start, profiles)
    typical = start.copy()
    for field in unknowns.fields:
        own = (it for it in targets if not it.balance and it.field == field and it.weight)
        if len(wanted := np.concatenate([[], *(it.desired(problem.duration) for it in own)])):
            typical[unknowns.belongs_to(field)] = wanted[np.abs(wanted).argmax()]
    warm_up = problem.start.warm_up and max(1, round(problem.start.warm_up / problem.time_step))
    found = channels.make_channels(problem, space, scope, observation, profiles, domain)
    drawn = markers.with_named_inputs(profiles, dynamics, space, unknowns)
    settings, equation = problem.discretization, problem.equation
    # An explicit term could break the maximum principle, which lumping is asked for to keep.
    must_be_monotone = (
        settings.lumped
        and settings.nonlinear == "auto"
        and isinstance(dynamics.terms, PointwiseTerms)
        and dynamics.terms.reads_state
    )
    return Plant(
        problem.time_step,
        problem.steps,
        problem.theta,
        dynamics,
        found,
        problem.noise.rho,
        make_drive(problem, np.sum([channel.gram for channel in found], axis=0)),
        [Range(name, it.min, it.max, it.seen, it.jumps) for name, it in problem.ranges.items()],
        observation.readings(scope),
        Cost(targets, unknowns.count, problem.time_step, functional),
        Start(
            start,
            typical,
            problem.start.noise,
            int(warm_up),
            start_drift(problem, space, scope, start),
        ),
        Numerics(
            space.mesh.dimension,
            settings.solver,
            settings.precision,
            "implicit" if must_be_monotone else settings.nonlinear,
            bool(equation.lower_order_fields),
        ),
        Display(
            unknowns.fields,
            space.mesh.in_file_units(space.nodes),
            space.mass.diagonal(),
            unknowns.extension,
            unknowns.fixed,
            abs(unknowns.extension) @ ~unknowns.prescribed == 0,
            unknowns.nearest_to,
            observation.matrix,
            space.drawn_cells,
            equation.shown_name or equation.fields[0],
            partial(shown_values, equation, scope, Points.at_nodes(space)),
            problem.actuator_names,
            drawn,
            partial(markers.of_task, problem, space, drawn),
            partial(markers.of_setup, problem, space.mesh),
            partial(markers.regions_of, space.mesh, space.nodes, space.drawn_cells),
        ),
        {
            "problem": problem.name,
            "backend": settings.backend,
            "engine": space.engine,
            "degree": space.degree,
            "element": space.element,
            "dofs": len(unknowns.fixed),
            "mesh_unit": space.mesh.unit,
        },
    )
