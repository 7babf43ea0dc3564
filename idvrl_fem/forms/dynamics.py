"""A system's matrices, loads and terms, on a plant's unknowns."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from idvrl_fem.discretize.weak_form import with_prescribed_rows
from idvrl_fem.forms.batched import Embedding, FormTerms
from idvrl_fem.forms.constants import Constants
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.forms.system import Slopes, System, value_of
from idvrl_fem.model.formula import parse
from idvrl_fem.model.integration import NODES, WEIGHTS, sampled_along
from idvrl_fem.model.intervals import bounds_of, inside
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError

_CACHED_VALUES = 10_000_000
_ROUGH = 0.05  # Of their whole range: what data may hide within one step.
# From a step's start to times and their weights.
_Rule = Callable[[float], Iterable[tuple[float, float]]]
INTO_THE_FORM = "with such a model, write the `boundaries` into F and `bcs`"


def dynamics_of(
    problem: FormProblem, system: System, embedding: Embedding, constants: Constants, more: Dynamics
) -> Dynamics:
    """`more` is what the problem's own formulas and conditions add."""
    theta, step = problem.theta, problem.time_step
    terms, loads, span = more.terms, more.loads, (theta * step, (1 - theta) * step)
    load = embedding.testing @ (system.load - system.stiffness @ embedding.fixed) + more.load
    if not system.held_at and not system.is_nodal:
        load += embedding.prescribing @ np.nan_to_num(system.held) / step
    inputs, slopes = _inputs(system.slopes, embedding, constants, step)
    if inputs is not None:
        load -= inputs @ constants.rest
        inputs = inputs if more.inputs is None else inputs + more.inputs
    if has_terms := system.remainder or slopes:
        terms = FormTerms(system.remainder, slopes, constants, system.evolving, embedding, span)
    rule = _rule_in_time(system.in_time.of_loads, problem)
    if has_loads := system.drive or system.held_at or rule:
        loads = lru_cache(_CACHED_VALUES // len(system.start))(
            partial(_loads, system, embedding, theta, step, rule)
        )
    if (has_terms and more.terms) or (has_loads and more.loads):
        raise InputError(INTO_THE_FORM)
    dynamics = Dynamics(
        embedding.between(system.rate),
        embedding.between(system.stiffness) + more.stiffness,
        load,
        system.evolving[embedding.free],
        system.elements.parts[embedding.free],
        *(terms, loads, more.inputs if inputs is None else inputs),
    )
    return with_prescribed_rows(dynamics, embedding.prescribed, theta, step)


def _inputs(
    slopes: Slopes | None, embedding: Embedding, constants: Constants, step: float
) -> tuple[Sparse | None, Slopes | None]:
    """The matrix of the inputs that enter linearly, and the slopes that are left."""
    if slopes is None:
        return None, None
    columns = embedding.testing @ slopes.of_load + embedding.prescribing @ slopes.of_held / step
    inputs = sparse.csr_array(columns @ sparse.csr_array(constants.slopes))
    others = sparse.diags_array(1.0 * ~constants.are_inputs)
    left = slopes._replace(of_load=slopes.of_load @ others, of_held=slopes.of_held @ others)
    is_left = left.held_change or (columns @ others).count_nonzero()
    return inputs if inputs.count_nonzero() else None, left if is_left else None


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
