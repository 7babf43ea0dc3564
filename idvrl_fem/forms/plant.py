"""Put a plant together from a user's system."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.discretize import channels
from idvrl_fem.discretize.build import complete
from idvrl_fem.discretize.points import Scope, named_values
from idvrl_fem.discretize.profiles import actuator_profiles, projected, without_tails
from idvrl_fem.discretize.start import with_prescribed_start
from idvrl_fem.discretize.unknowns import Unknowns, find_unknowns
from idvrl_fem.discretize.weak_form import WeakForm
from idvrl_fem.forms.batched import Embedding, FormTerms, functional_of
from idvrl_fem.forms.constants import Constants
from idvrl_fem.forms.dynamics import INTO_THE_FORM, dynamics_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.forms.step_ends import before_the_start, to_middles, with_middles
from idvrl_fem.forms.system import System
from idvrl_fem.model.conditions import Dirichlet, Periodic
from idvrl_fem.plant.parts import OfState, Start, StepContext
from idvrl_fem.plant.plant import Dynamics, Numerics, Plant
from idvrl_fem.runtime.arrays import Batch, Floats, Ints
from idvrl_fem.runtime.errors import InputError


def plant_of(problem: FormProblem) -> Plant:
    system, problem = _checked_system(problem), problem.expanded()
    constants = Constants(problem)
    system = system.rebuilt(constants.setting) if system.rebuilt else system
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
    dynamics = dynamics_of(problem, system, embedding, constants, more)
    if problem.theta < 1 and len(late := np.flatnonzero(~dynamics.evolving)):
        if more.terms:
            raise InputError(INTO_THE_FORM)
        embedding, unknowns, dynamics, start = _at_step_ends(
            problem, embedding, unknowns, dynamics, start, late
        )
        scope = replace(scope, unknowns=unknowns)
    coefficients, drawn = _profiles(problem, system)
    domain = channels.Patch(
        elements.mass,
        elements.root,
        sparse.csr_array(coefficients),
        embedding.testing[:, elements.forced],
        places[elements.forced] % view.size,
    )
    functional = functional_of(system.cost, embedding, constants) if system.cost else None
    plant = complete(problem, view, scope, dynamics, start, drawn, domain, functional)
    own = {"engine": system.engine, "element": problem.equation.element, "dofs": len(system.start)}
    return replace(
        plant,
        start=_start(plant.start, problem, system, embedding, constants),
        numerics=_numerics(plant.numerics, problem, system),
        facts=plant.facts | own,
    )


def _numerics(numerics: Numerics, problem: FormProblem, system: System) -> Numerics:
    """A user's own scheme is solved as they solve it. It may damp no round-off."""
    if not problem.equation.has_own_scheme:
        return numerics
    if numerics.nonlinear == "auto" and system.remainder and system.remainder.pattern.nnz:
        numerics = replace(numerics, nonlinear="implicit")
    return replace(numerics, precision="float64") if numerics.precision == "auto" else numerics


def _start(
    start: Start, problem: FormProblem, system: System, embedding: Embedding, constants: Constants
) -> Start:
    """With the user's draws, and with each rollout's own Dirichlet values."""
    slopes, draw = system.slopes, system.draw
    if draw:
        start = replace(start, draw=lambda it: (draw(it) - system.start)[embedding.free])
    if not (slopes and problem.ranges and system.moving.any()) or problem.equation.has_own_scheme:
        return start

    def on(backend: Backend) -> OfState:
        def drift(state: Batch, context: StepContext) -> Batch:
            values = np.array(backend.to_numpy(context.values), dtype=float)
            values[: len(constants.rest)] = constants.rest[:, None]
            found = constants.at(0.0, values)
            change = slopes.of_held @ (found - constants.usual[:, None])
            change += slopes.held_change(0.0, found) if slopes.held_change else 0
            return backend.constant(embedding.prescribing @ change)

        return drift

    return replace(start, drift=on)


def _at_step_ends(
    problem: FormProblem,
    embedding: Embedding,
    unknowns: Unknowns,
    dynamics: Dynamics,
    start: Floats,
    late: Ints,
) -> tuple[Embedding, Unknowns, Dynamics, Floats]:
    """With the unknowns `late` brought to the steps' ends."""
    wider, terms = embedding.with_copies(late), dynamics.terms
    before = before_the_start(dynamics, start, problem.time_step, named_values(problem)[1])
    start = np.append(start, before[late])
    if isinstance(terms, FormTerms):
        middles = embedding.matrix @ to_middles(late, unknowns.count)
        terms = replace(terms, embedding=replace(wider, matrix=middles, tests=wider.matrix))
    dynamics = replace(with_middles(dynamics, late, problem.time_step / 2), terms=terms)
    return wider, unknowns.with_copies(late), dynamics, start


def _checked_system(problem: FormProblem) -> System:
    system, settings = problem.system, problem.discretization
    if system is None:
        raise InputError(
            "this run was posed with UFL's own objects, and a run folder holds no code. Pose "
            "the model again in Python, and pass it: evaluate(run, problem=...), or "
            "train(problem, out, resume=True)"
        )
    if (
        (settings.backend, settings.element, settings.cells) != ("fem", "cg", "simplices")
        or settings.lumped
        or settings.degree not in (None, system.elements.view.degree)
        or (settings.engine not in ("auto", system.engine) and not system.is_nodal)
    ):
        raise InputError(
            "a problem that was posed in UFL runs only on its own mesh and elements. Pose it "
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


def _profiles(problem: FormProblem, system: System) -> tuple[Floats, Floats]:
    """Each actuator's forced coefficients, and its strength at the nodes."""
    elements, view = system.elements, system.elements.view
    coefficients = np.zeros((len(problem.actuators), len(elements.forced)))
    shaped = [it.replace(formula=0) if it.function is not None else it for it in problem.actuators]
    drawn = actuator_profiles(problem.model_copy(update={"actuators": shaped}), view)
    for k, actuator in enumerate(problem.actuators):
        if actuator.function is not None:
            coefficients[k] = system.profiles[actuator.function, elements.forced]
            values = (elements.lift @ system.profiles[actuator.function]).reshape(-1, view.size)
            drawn[k] = np.linalg.norm(values, axis=0)
            continue
        if actuator.has_profile and not actuator.boundary:
            field = problem.equation.fields.index(channels.field_of(actuator, problem))
            lift = elements.lift[field * view.size : (field + 1) * view.size][:, elements.forced]
            load = lift.T @ (view.mass @ drawn[k])
            coefficients[k] = without_tails(projected(elements.mass, load))
    return coefficients, drawn
