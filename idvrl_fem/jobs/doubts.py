"""What a problem says that can hardly be meant, or that its mesh and its step cannot hold."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from idvrl_fem.discretize.averages import DATA, Averages
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import parts_in, separated, substituted
from idvrl_fem.model.conditions import Dirichlet, OnBoundary, Radiation
from idvrl_fem.model.equations import Heat, System
from idvrl_fem.model.formula import parse
from idvrl_fem.model.integration import sampled_along
from idvrl_fem.model.parameters import formulas_in
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.tables import FromFile
from idvrl_fem.model.values import Value, sample, variables_of
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number, place
from idvrl_fem.simulation.diagnostics import deepest_dip, fastest_growth
from idvrl_fem.spaces.space import Space

_log = Log(__name__)
_LOST, _NOTICEABLE_DIP = 0.2, 0.05


def warn_of_all(problem: Problem, plant: Plant) -> None:
    warn_of_tables(problem, problem.duration)
    problem = problem.expanded()
    _warn_of_the_axis(problem)
    _tell_assumed_starts(problem)
    _warn_of_kelvin(problem, plant)
    _warn_of_lost_pulses(problem)
    if isinstance(problem, FormProblem) and problem.equation.has_own_scheme:
        return  # Its matrices hold parts of each other. The error estimate still covers it.
    if (rate := fastest_growth(plant)) * plant.theta * plant.time_step >= 1:
        _warn_of_growth(problem, rate)
    else:
        _warn_of_dips(problem, plant)


def _warn_of_dips(problem: Problem, plant: Plant) -> None:
    equation, settings = problem.equation, problem.training
    if not isinstance(equation, Heat | System) or len(equation.fields) > 1 or settings.lumped:
        return
    if settings.backend == "fem" and (dip := deepest_dip(plant)) > _NOTICEABLE_DIP:
        cure = "Give --lumped" if plant.facts["degree"] == 1 else "Give --degree 1 --lumped"
        _log.warning(
            "the mesh is too coarse for this time step: beside a heated place the field dips, by "
            "%.0f%% of the first step's rise. %s (`lumped = true` in [training]), or refine "
            "the mesh",
            *(100 * dip, cure),
        )


def _tell_assumed_starts(problem: Problem) -> None:
    """Zero is a fair guess for a heater, and the least temperature is none for a jacket."""
    waits, assumed = problem.control.delay or problem.control.lag, []
    for name, part in zip(problem.actuator_names, problem.actuators, strict=True):
        if part.start is not None or not (waits or part.max_rate or part.change_price):
            continue
        if (part.min or 0) > 0 or (part.max or 0) < 0:
            _log.warning(
                "'%s' is assumed to be %s before t = 0, and moves on from there. Give its `start`",
                *(name, number(part.rest)),
            )
        else:
            assumed.append(name)
    if assumed:
        names = ", ".join(assumed[:3]) + " and others" * (len(assumed) > 3)
        _log.info("With no `start`, these are assumed to be 0 before t = 0: %s.", names)


def _warn_of_the_axis(problem: Problem) -> None:
    def lies_on_it(name: str) -> bool:
        return not len(problem.off_the_axis(problem.mesh, name))

    centre = "centre" if problem.axisymmetric == "spherical" else "axis"
    where = f"the {centre} of an axisymmetric problem, which has no area"
    for part in problem.conditions:
        if isinstance(part, OnBoundary) and (isinstance(part, Dirichlet) or part.inflow("u")):
            for name in filter(lies_on_it, part.on):
                _log.warning(
                    "the %s condition on '%s' is left out: that is %s and holds no value. For a "
                    "thin wire or probe, begin the mesh at its radius",
                    *(part.type_name, name, where),
                )
    each: Iterable[tuple[str, Any]] = zip(
        (*problem.actuator_names, *problem.target_names),
        (*problem.actuators, *problem.targets),
        strict=True,
    )
    for name, own in each:
        is_mean = getattr(own, "measure", "") in ("field", "mean") and problem.has_tolerances
        if own.boundary and all(map(lies_on_it, own.boundary)) and not is_mean:
            _log.warning("'%s' has no effect: it lies on %s. Give it a radius", name, where)


def _warn_of_kelvin(problem: Problem, plant: Plant) -> None:
    display = plant.display
    starts = display.nodal_values(plant.start.state[:, None])
    for part in (it for it in problem.conditions if isinstance(it, Radiation)):
        field = display.fields.index(part.field or problem.equation.forced[0])
        coldest = min(starts[field].min(), *_seen(part.ambient, problem))
        if coldest < -273.15 * part.celsius:
            _log.warning(
                "the radiation condition meets a temperature of %s, below absolute zero. %s",
                number(coldest),
                "Check it" if part.celsius else "It takes kelvin, unless you write celsius = true",
            )


def _seen(value: Value, problem: Problem) -> list[float]:
    """Some values that it surely takes."""
    if not isinstance(value, str):
        return [value]
    at: dict[str, Any] = {it: problem.actuators[k].rest for it, k in problem.input_rows.items()}
    at |= {name: np.array([[it.min], [it.max]]) for name, it in problem.ranges.items()}
    at |= dict(zip(AXES, problem.mesh.lower + problem.mesh.extent / 2, strict=False))
    at["t"] = np.linspace(0, problem.duration, problem.steps + 1)
    return [float(np.nanmin(parse(value)(at)))] if variables_of(value) <= set(at) else []


def warn_of_tables(parts: Any, duration: float) -> None:
    """Holding its last value is the usual way to end a recipe, but not a log."""
    zeros = {}
    for value in formulas_in(parts):
        source = value.source.name if isinstance(value, FromFile) else None
        if isinstance(value, FromFile) and value.zero:
            zeros[value.zero] = source
            _log.info("%s: t counts seconds from its first row, at %s.", source, value.zero)
        for name, times, _ in parse(value).tables:
            first, last = times[[0, -1]]
            is_apart = first >= duration or last <= 0
            if name == "t" and (
                is_apart or (source and max(first, duration - last) > 0.01 * duration)
            ):
                _log.warning(
                    "the run, from 0 to %g, lies %soutside the times of %s, from %.10g to %.10g. "
                    "There the nearest row holds. Check the times and their unit, or add a row",
                    *(duration, "partly " * (not is_apart), source or "a table", first, last),
                )
    if len(zeros) > 1:
        _log.warning(
            "these tables begin at different moments, and each counts from its own: %s",
            ", ".join(f"{source} at {zero}" for zero, source in zeros.items()),
        )


def _warn_of_lost_pulses(problem: Problem) -> None:
    """Most data are integrated over a step. These are taken at one time in it."""
    for label, value in _sampled_in_time(problem):
        edges = problem.time_step * np.arange(problem.steps + 1)
        for part in parts_in(value, "t"):
            ends, means = (
                parse(part)({"t": edges}),
                sampled_along(parse(part), {"t": (edges[:-1], edges[1:])}).means,
            )
            lost = np.abs(means - means.clip(*np.sort([ends[:-1], ends[1:]], axis=0)))
            if lost.sum() > _LOST * np.abs(means - ends[0]).sum() + 1e-9 * np.abs(means).sum():
                _log.warning(
                    "not resolved: %s has a pulse between two steps, after t = %g, which is lost. "
                    "Try time_step = %.12g or less",
                    *(label, edges[lost.argmax()], _step_for(part, edges, lost.argmax())),
                )
                break


def _step_for(part: str, edges: Floats, step: int) -> float:
    """The longest of a few that sees much of this step's pulse."""
    formula, length = parse(part), edges[1]
    mean = sampled_along(formula, {"t": tuple(edges[step : step + 2])}).means[0]
    for count in 4 ** np.arange(1, 10):
        values = formula({"t": edges[step] + length * np.arange(count + 1) / count})
        if abs(values[1:].mean() - mean) < _LOST / 2 * abs(mean - values[0]):
            break
    return float(length / count)


def _sampled_in_time(problem: Problem) -> Iterator[tuple[str, str]]:
    if isinstance(problem, FormProblem) and problem.system:
        yield from (
            ("a coefficient or a boundary value", it) for it in problem.system.in_time.of_others
        )
    for part in problem.conditions:
        if isinstance(part, Dirichlet) and isinstance(part.value, str):
            yield f"the value on '{part.on[0]}'", part.value
    others = [it for it in problem.conditions if not isinstance(it, Dirichlet)]
    for value in formulas_in([problem.equation, others]):
        for _, rest in separated(value, DATA):
            if isinstance(rest, str) and "t" in variables_of(rest):
                yield f"the formula '{value[:60]}'", rest


def warn_of_a_narrow_start(problem: Problem, space: Space, plant: Plant) -> None:
    """The nodes take its values, which need not hold what it holds."""
    given, display, usual = (
        problem.start.value,
        plant.display,
        {it: (r.min + r.max) / 2 for it, r in problem.ranges.items()},
    )
    for field, value in (given if isinstance(given, dict) else {display.fields[0]: given}).items():
        if not isinstance(value := substituted(value, usual), str):
            continue
        rule, nodal = space.quadrature, sample(value, space.nodes)
        true, held = Averages(space).steady(value), rule.values @ nodal
        size = rule.weights @ np.abs(true - np.median(nodal))
        if abs(rule.weights @ (true - held)) > _LOST * size + 1e-9 * rule.weights @ np.abs(true):
            worst = space.mesh.in_file_units(rule.points[np.abs(true - held).argmax()])
            _log.warning(
                "not resolved: the start of %s is too narrow for the mesh near %s: its integral is "
                "%s, and the nodes hold %s. Refine the mesh there",
                *(field, place(worst), *(number(float(rule.weights @ it)) for it in (true, held))),
            )


def _warn_of_growth(problem: Problem, rate: float) -> None:
    """Implicit Euler misses the growth's logarithm by about rate² · step · duration / 2."""
    step = problem.time_step
    _log.warning(
        "not resolved: the linear terms, such as a negative loss, make the field grow at the rate "
        "%s, and a step of %g turns that growth into a change of sign. Try time_step = %.12g",
        *(number(rate), step, step / 2 ** np.ceil(np.log2(5 * step * rate**2 * problem.duration))),
    )
