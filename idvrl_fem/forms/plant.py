"""Put a plant together from a user's system."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from idvrl_fem.discretize import channels
from idvrl_fem.discretize.build import complete
from idvrl_fem.discretize.points import Scope
from idvrl_fem.discretize.profiles import actuator_profiles, projected, without_tails
from idvrl_fem.discretize.start import with_prescribed_start
from idvrl_fem.discretize.unknowns import Unknowns, find_unknowns
from idvrl_fem.discretize.weak_form import WeakForm, with_prescribed_rows
from idvrl_fem.forms.batched import Embedding, FormTerms, functional_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.forms.step_ends import before_the_start, to_middles, with_middles
from idvrl_fem.forms.system import System, value_of
from idvrl_fem.model.conditions import Dirichlet, Periodic
from idvrl_fem.model.formula import parse
from idvrl_fem.model.integration import NODES, WEIGHTS, sampled_along
from idvrl_fem.model.intervals import bounds_of, inside
from idvrl_fem.plant.plant import Dynamics, Plant
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError

_CACHED_VALUES = 10_000_000
_ROUGH = 0.05  # Of their whole range: what data may hide within one step.
# From a step's start to times and their weights.
_Rule = Callable[[float], Iterable[tuple[float, float]]]
_INTO_THE_FORM = "with such a model, write the `boundaries` into F and `bcs`"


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
    if problem.theta < 1 and len(late := np.flatnonzero(~dynamics.evolving)):
        if more.terms:
            raise InputError(_INTO_THE_FORM)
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
    functional = functional_of(system.cost, embedding) if system.cost else None
    plant = complete(problem, view, scope, dynamics, start, drawn, domain, functional)
    own = {"engine": "firedrake", "element": problem.equation.element, "dofs": len(system.start)}
    return replace(plant, facts=plant.facts | own)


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
    start = np.append(start, before_the_start(dynamics, start, problem.time_step)[late])
    if isinstance(terms, FormTerms):
        middles = embedding.matrix @ to_middles(late, unknowns.count)
        terms = replace(terms, embedding=replace(wider, matrix=middles, tests=wider.matrix))
    dynamics = replace(with_middles(dynamics, late, problem.time_step / 2), terms=terms)
    return wider, unknowns.with_copies(late), dynamics, start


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
    if system.remainder:
        terms = FormTerms(system.remainder, embedding, (theta * step, (1 - theta) * step))
    rule = _rule_in_time(system.in_time.of_loads, problem)
    if has_loads := system.drive or system.held_at or rule:
        loads = lru_cache(_CACHED_VALUES // len(system.start))(
            partial(_loads, system, embedding, theta, step, rule)
        )
    if (system.remainder and more.terms) or (has_loads and more.loads):
        raise InputError(_INTO_THE_FORM)
    dynamics = Dynamics(
        embedding.between(system.rate),
        embedding.between(system.stiffness) + more.stiffness,
        embedding.testing @ (system.load - system.stiffness @ embedding.fixed) + more.load,
        system.evolving[embedding.free],
        system.elements.parts[embedding.free],
        *(terms, loads, more.inputs),
    )
    return with_prescribed_rows(dynamics, embedding.prescribed, theta, step)


def _rule_in_time(parts: tuple[str, ...], problem: FormProblem) -> _Rule | None:
    """Smooth data are taken where the user's scheme takes them. Jumps and pulses are integrated."""
    formulas, step = [parse(it) for it in parts], problem.time_step
    edges, is_rough = step * np.arange(problem.steps + 1), False
    for formula in formulas:
        found = bounds_of(formula, {"t": inside(edges[:-1], edges[1:])})
        spread = np.max(found.high) - np.min(found.low)
        is_rough |= formula.has_jumps or not np.max(found.rough) <= _ROUGH * spread

    def by_pieces(t: float) -> Iterable[tuple[float, float]]:
        pieces = (sampled_along(it, {"t": (t, t + step)}, 1e-7).first for it in formulas)
        cuts = np.unique(np.concatenate([*pieces, [1.0]]))
        times = t + step * (cuts[:-1, None] + np.outer(np.diff(cuts), NODES))
        return zip(times.ravel(), np.outer(np.diff(cuts), WEIGHTS).ravel(), strict=True)

    return by_pieces if is_rough else None


def _loads(
    system: System, embedding: Embedding, theta: float, step: float, rule: _Rule | None, t: float
) -> Floats:
    loads = np.zeros(len(embedding.free))
    stage, data = [(t + theta * step, 1.0)], system.in_time.data
    parts = [(system.drive, *it) for it in (rule(t) if rule else stage)]
    if rule:  # The remainder takes its data at the stage's time.
        parts += [(data, *it) for it in (*rule(t), (stage[0][0], -1.0))]
    for kernel, time, weight in parts:
        if kernel:
            loads -= weight * (embedding.testing @ value_of(kernel, 0 * system.start, time))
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
