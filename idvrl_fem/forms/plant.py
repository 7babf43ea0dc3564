"""Put a plant together from a user's system."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from idvrl_fem.discretize import channels
from idvrl_fem.discretize.build import complete
from idvrl_fem.discretize.points import Scope
from idvrl_fem.discretize.start import with_prescribed_start
from idvrl_fem.discretize.unknowns import Unknowns, find_unknowns
from idvrl_fem.discretize.weak_form import WeakForm, with_prescribed_rows
from idvrl_fem.forms.batched import Embedding, FormTerms, functional_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.forms.system import System, value_of
from idvrl_fem.model.conditions import Dirichlet, Periodic
from idvrl_fem.plant.plant import Dynamics, Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


def plant_of(problem: FormProblem) -> Plant:
    system, problem = _checked_system(problem), problem.expanded()
    elements, view = system.elements, system.elements.view
    places = abs(elements.lift).argmax(axis=0)
    if system.is_nodal:
        unknowns = find_unknowns(problem, view, system.held)
        embedding = Embedding(
            unknowns.extension, unknowns.fixed, unknowns.sources, unknowns.prescribed
        )
    else:
        embedding = _embedding(problem, system)
        unknowns = Unknowns(
            problem.equation.fields,
            elements.lift @ embedding.matrix,
            elements.lift @ embedding.fixed,
            places[embedding.free],
            embedding.prescribed,
        )
    start = system.start[embedding.free]
    scope = Scope.of(problem, view, unknowns)
    start = with_prescribed_start(start, view, scope)
    more = WeakForm(problem, view, scope, start, unknowns.testing).prescribe().dynamics()
    dynamics = _dynamics(problem, system, embedding, more)
    coefficients, drawn = _profiles(problem, system)
    domain = channels.Patch(
        elements.mass,
        elements.root,
        sparse.csr_array(coefficients),
        embedding.testing[:, elements.forced],
        places[elements.forced] % view.size,
    )
    functional = functional_of(system.cost, embedding) if system.cost else None
    plant = complete(problem, view, scope, dynamics, start, drawn, domain, functional)
    own = {"engine": "firedrake", "element": problem.equation.element, "dofs": len(system.start)}
    return replace(plant, facts=plant.facts | own)


def _checked_system(problem: FormProblem) -> System:
    system, settings = problem.system, problem.discretization
    if system is None:
        raise InputError(
            "this run was posed with Firedrake's own objects, and a run folder holds no code. Pose "
            "the model again in Python, and pass it: evaluate(run, problem=...), or "
            "train(problem, out, resume=True)"
        )
    if (
        (settings.backend, settings.element, settings.cells) != ("fem", "cg", "simplices")
        or settings.lumped
        or settings.degree not in (None, system.elements.view.degree)
        or (settings.engine == "skfem" and not system.is_nodal)
    ):
        raise InputError(
            "a problem that was posed in Firedrake runs only on its own mesh and elements. Pose it "
            "again on another function space"
        )
    return system


def _embedding(problem: FormProblem, system: System) -> Embedding:
    if any(isinstance(part, Dirichlet | Periodic) for part in problem.boundaries):
        raise InputError("give Dirichlet conditions in `bcs`, and periodic ones by a periodic mesh")
    if not np.isnan(system.held).any():
        raise InputError("`bcs` fix every node, so nothing can be controlled. Use a finer mesh")
    is_free = np.isnan(system.held) | system.moving
    free = np.flatnonzero(is_free)
    matrix = sparse.eye_array(len(is_free), format="csr")[:, free]
    return Embedding(matrix, np.where(is_free, 0.0, system.held), free, system.moving[free])


def _dynamics(
    problem: FormProblem, system: System, embedding: Embedding, more: Dynamics
) -> Dynamics:
    """`more` is what the problem's own formulas and conditions add."""
    theta, step = problem.theta, problem.time_step
    terms, loads = more.terms, more.loads
    if (system.remainder and terms) or ((system.drive or system.held_at) and loads):
        raise InputError("with such a model, write the `boundaries` into F and `bcs`")
    if system.remainder:
        terms = FormTerms(system.remainder, embedding, theta * step)
    if system.drive or system.held_at:
        loads = partial(_loads, system, embedding, theta, step)
    dynamics = Dynamics(
        embedding.between(system.rate),
        embedding.between(system.stiffness) + more.stiffness,
        embedding.testing @ (system.load - system.stiffness @ embedding.fixed) + more.load,
        system.evolving[embedding.free],
        system.elements.parts[embedding.free],
        *(terms, loads, more.inputs),
    )
    return with_prescribed_rows(dynamics, embedding.prescribed, theta, step)


def _loads(system: System, embedding: Embedding, theta: float, step: float, t: float) -> Floats:
    loads = np.zeros(len(embedding.free))
    if system.drive:
        loads -= embedding.testing @ value_of(system.drive, 0 * system.start, t + theta * step)
    if system.held_at:
        values = np.where(
            system.evolving, system.held_at(t + step), system.held_at(t + theta * step)
        )
        loads += np.where(embedding.prescribed, values[embedding.free] / step, 0.0)
    if not np.isfinite(loads).all():
        raise InputError(f"the model's data are not finite at t = {t + theta * step:g}")
    return loads


def _profiles(problem: FormProblem, system: System) -> tuple[Floats, Floats]:
    """Each actuator's forced coefficients, and its strength at the nodes."""
    elements, view = system.elements, system.elements.view
    coefficients = np.zeros((len(problem.actuators), len(elements.forced)))
    drawn = np.zeros((len(problem.actuators), view.size))
    for k, (name, actuator) in enumerate(
        zip(problem.actuator_names, problem.actuators, strict=True)
    ):
        if actuator.function is not None:
            coefficients[k] = system.profiles[actuator.function, elements.forced]
            values = (elements.lift @ system.profiles[actuator.function]).reshape(-1, view.size)
            drawn[k] = np.linalg.norm(values, axis=0)
            continue
        drawn[k] = channels.actuator_profile(name, actuator, view)
        if actuator.has_profile and not actuator.boundary:
            field = problem.equation.fields.index(channels.field_of(actuator, problem))
            lift = elements.lift[field * view.size : (field + 1) * view.size][:, elements.forced]
            load = lift.T @ (view.mass @ drawn[k])
            coefficients[k] = channels.without_tails(channels.projected(elements.mass, load))
    return coefficients, drawn
