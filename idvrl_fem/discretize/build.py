"""Put a plant together from a problem and a space."""

import math
from functools import partial

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.compute.factors import Factors
from idvrl_fem.discretize import channels, markers
from idvrl_fem.discretize.linear_terms import assemble_linear
from idvrl_fem.discretize.observation import Observation
from idvrl_fem.discretize.pointwise import shown_values, with_pointwise_terms
from idvrl_fem.discretize.targets import make_cost
from idvrl_fem.discretize.unknowns import Unknowns, find_unknowns
from idvrl_fem.errors import InputError
from idvrl_fem.model.conditions import Periodic
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample
from idvrl_fem.plant.cost import Functional
from idvrl_fem.plant.display import Display
from idvrl_fem.plant.parts import Start
from idvrl_fem.plant.plant import Dynamics, Numerics, Plant
from idvrl_fem.spaces.choose import make_space
from idvrl_fem.spaces.space import Space


def degree_of(problem: Problem) -> int:
    needs_quadratic = bool(problem.equation.lower_order_fields)
    if needs_quadratic and (problem.training.degree == 1 or problem.training.backend == "fd"):
        raise InputError(f"'{problem.equation.type_name}' needs --backend=fem with --degree 2")
    return problem.training.degree or (2 if needs_quadratic else 1)


def space_for(problem: Problem) -> Space:
    settings, is_periodic = (
        problem.training,
        any(isinstance(it, Periodic) for it in problem.conditions),
    )
    if settings.element == "dg" and (is_periodic or problem.equation.lower_order_fields):
        what = "a periodic condition" if is_periodic else f"'{problem.equation.type_name}'"
        raise InputError(f"{what} needs continuous elements. Use --element cg")
    kind = settings.backend, settings.engine, degree_of(problem)
    return make_space(problem.mesh, *kind, settings.element == "cg", settings.cells == "own")


def discretize(problem: Problem, space: Space) -> Plant:
    unknowns = find_unknowns(problem, space)
    dynamics = assemble_linear(problem, space, unknowns)
    start = _start(problem, space, unknowns, dynamics)
    dynamics = with_pointwise_terms(dynamics, problem, space, unknowns, start)
    profiles = channels.actuator_profiles(problem, space)
    domain = channels.domain_patch(problem, space, unknowns, profiles)
    return complete(problem, space, unknowns, dynamics, start, profiles, domain)


def complete(
    problem: Problem,
    space: Space,
    unknowns: Unknowns,
    dynamics: Dynamics,
    start: Floats,
    profiles: Floats,
    domain: channels.Patch,
    functional: Functional | None = None,
) -> Plant:
    """Add what follows from the nodal values alone: targets, sensors, gains and pictures."""
    cost, observation = make_cost(problem, space, unknowns, functional), Observation(problem, space)
    wanted = np.concatenate([[0.0], *(part.desired(problem.duration) for part in cost.targets)])
    typical = np.full(unknowns.count, wanted[np.abs(wanted).argmax()])
    warm_up = problem.start.warm_up and max(1, round(problem.start.warm_up / problem.time_step))
    least = [-math.inf if part.min is None else part.min for part in problem.actuators]
    greatest = [math.inf if part.max is None else part.max for part in problem.actuators]
    settings, equation = problem.training, problem.equation
    return Plant(
        problem.time_step,
        problem.steps,
        problem.theta,
        dynamics,
        channels.make_channels(problem, space, unknowns, observation, profiles, domain),
        problem.noise.rho,
        np.array([least, greatest]),
        observation.readings(unknowns),
        cost,
        Start(start, typical, problem.start.noise, int(warm_up)),
        Numerics(space.mesh.dimension, settings.solver, settings.precision, settings.nonlinear),
        Display(
            unknowns.fields,
            space.mesh.in_file_units(space.nodes),
            unknowns.extension,
            unknowns.fixed,
            unknowns.nearest_to,
            observation.matrix,
            space.drawn_cells,
            equation.shown_name or equation.fields[0],
            partial(shown_values, equation, space, unknowns),
            problem.actuator_names,
            profiles,
            partial(markers.of_task, problem, space, profiles),
            partial(markers.of_setup, problem, space.mesh),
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


def _start(problem: Problem, space: Space, unknowns: Unknowns, dynamics: Dynamics) -> Floats:
    value, fields = problem.start.value, unknowns.fields
    by_field = value if isinstance(value, dict) else {fields[0]: value}
    nodal = np.concatenate([sample(by_field.get(name, 0.0), space.nodes) for name in fields])
    start = nodal[unknowns.sources]
    if problem.equation.lower_order_fields:
        # The midpoint rule never damps a violated constraint. Very short implicit steps
        # remove it, and leave the rest of the state as it is.
        instant = 1e-4 * problem.time_step
        factors = Factors(dynamics.rate + instant * dynamics.stiffness)
        for _ in range(3):
            start = factors.solve((dynamics.rate @ start + instant * dynamics.load)[:, None])[:, 0]
    return start
