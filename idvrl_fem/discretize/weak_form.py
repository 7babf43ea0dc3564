"""Assemble a problem's terms, sources and boundary conditions.

Each formula is taken apart. What is linear in the fields or the inputs goes into matrices, and
what depends on time alone into loads. Only the rest is evaluated for each rollout.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.compute.host import Host
from idvrl_fem.discretize.matrices import lumped, term_matrix, upwinding
from idvrl_fem.discretize.points import Points, Scope, StateAtPoints
from idvrl_fem.discretize.pointwise import Adder, Place, PointwiseTerms, Test
from idvrl_fem.discretize.unknowns import fields_under
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import FREE, combined, linear_parts, substituted
from idvrl_fem.model.conditions import OnBoundary
from idvrl_fem.model.equation import Term
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Coefficient, sample_by_region, variables_of
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Quadrature, Space

_TRIAL_TIMES = 9


def _is_steady(value: Coefficient) -> bool:
    return variables_of(value) <= set(AXES)


class WeakForm:
    """`testing` takes a field's nodal load to the rows. No condition holds on the facets `bare`."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        scope: Scope,
        start: Floats,
        testing: Callable[[str], Sparse],
        bare: Ints | None = None,
    ) -> None:
        self._problem, self._space, self._scope, self._testing = problem, space, scope, testing
        self._start, self._reach = (
            scope.batch(start[:, None], 0.0),
            problem.theta * problem.time_step,
        )
        rows = testing(scope.unknowns.fields[0]).shape[0]
        self._rate, self._stiffness = (sparse.csr_array((rows, len(start))) for _ in range(2))
        self._load, self._inputs = np.zeros(rows), sparse.lil_array((rows, len(problem.actuators)))
        self._loads: list[Callable[[float], Floats]] = []
        self._places: list[Place] = []
        self._add_domain()
        for condition in problem.conditions:
            if isinstance(condition, OnBoundary):
                self._add_boundary(condition, bare)

    def prescribe(self) -> "WeakForm":
        """Give changing Dirichlet values to their rows, as `with_prescribed_rows` expects."""
        unknowns, step = self._scope.unknowns, self._problem.time_step
        for field, value, rows in unknowns.prescriptions:
            points = Points(unknowns.places(rows, self._space))
            into = sparse.eye_array(unknowns.count, format="csr")[:, rows] / step
            lead = step if field in self._problem.equation.evolving else self._reach
            place = Place(points, partial(lambda matrix, test: matrix, into), lead)
            self._add_source(place, field, value)
            self._keep(place)
        return self

    def dynamics(self) -> Dynamics:
        unknowns, loads = self._scope.unknowns, self._loads
        return Dynamics(
            self._rate,
            self._stiffness,
            self._load,
            unknowns.belongs_to(*self._problem.equation.evolving),
            unknowns.owners,
            PointwiseTerms(self._scope, self._places, self._reach) if self._places else None,
            (lambda t: np.sum([part(t) for part in loads], axis=0)) if loads else None,
            self._inputs.tocsr() if self._inputs.nnz else None,
        )

    def _place(self, points: Points, weights: Floats, lead: float) -> Place:
        def integral(test: Test) -> Sparse:
            weighted = points.operator(test[1]).T @ sparse.diags_array(weights)
            return sparse.csr_array(self._testing(test[0]) @ weighted)

        return Place(points, integral, lead)

    def _add_domain(self) -> None:
        space, equation = self._space, self._problem.equation
        # Implicit Euler takes these at the step's start, and the midpoint rule at its middle.
        lead = self._reach if self._problem.theta < 1 else 0.0
        place = self._place(Points.of(space.quadrature, space), space.quadrature.weights, lead)
        terms = [
            replace(term, coefficient=_put_in(term.coefficient, self._scope))
            for term in equation.terms()
            if term.coefficient != 0 or term.kind == "rate"
        ]
        for field in equation.fields:
            self._add_terms(place, [term for term in terms if term.row == field])
        for field, value in equation.formulas().items():
            self._add_source(place, field, _put_in(value, self._scope), space.quadrature)
        trial = replace(place, sources=[], terms=[], equation=equation)
        right, was_read = self._tried(trial)
        self._load += 0 if was_read else right
        self._keep(replace(place, equation=equation if was_read else None))

    def _add_terms(self, place: Place, terms: list[Term]) -> None:
        """Those of one row."""
        found = []
        for term in terms:
            usual = self._usual(term.coefficient, place)
            found.append(
                term_matrix(term, usual, self._space, len(self._scope.unknowns.fields) == 1)
            )
            if not _is_steady(term.coefficient):
                place.terms.append((term, np.asarray(usual)))
        shares: Sparse | float = float(self._problem.discretization.lumped)
        if drifts := [term for term in terms if term.kind == "transport"]:
            spreads = [
                it for term, it in zip(terms, found, strict=True) if "diffusion" in term.kind
            ]
            added, upwinded = upwinding(self._flows(drifts, place), spreads, self._space)
            self._add_matrix(drifts[0].row, drifts[0].row, added)
            shares = shares or (upwinded if self._space.degree == 1 else 0.0)
        for term, matrix in zip(terms, found, strict=True):
            of, matrix = (
                term.of or term.row,
                lumped(matrix, shares) if term.kind in ("rate", "value") else matrix,
            )
            if term.kind == "rate":
                self._rate += self._testing(term.row) @ self._scope.unknowns.reading(of, matrix)[0]
            else:
                self._add_matrix(term.row, of, matrix)

    def _flows(self, drifts: list[Term], place: Place) -> Iterator[Sparse]:
        """The transport's matrix at some times, with the inputs and ranges at their ends."""
        state, usual = self._start
        problem, moments = self._problem, [usual]
        if not all(_is_steady(term.coefficient) for term in drifts):
            parts: list[Any] = [*problem.actuators, *problem.ranges.values()]
            ends = np.array([(part.min, part.max) for part in parts], dtype=float).T[..., None]
            moments += [
                StepContext(t, state, np.where(np.isnan(end), usual.values, end))
                for t in np.linspace(0, problem.duration, _TRIAL_TIMES)
                for end in ends
            ]
        for context in moments:
            yield sum(
                self._space.assemble(
                    "derivative", self._usual(it.coefficient, place, context), it.axis
                )
                for it in drifts
            )

    def _add_boundary(self, condition: OnBoundary, bare: Ints | None) -> None:
        facets = self._space.mesh.facets(*condition.on)
        facets = facets if bare is None else facets[simplices.find_rows(facets, bare) < 0]
        flows = {field: condition.inflow(field) for field in fields_under(condition, self._problem)}
        if len(facets) and any(flows.values()):
            boundary = self._space.facet_quadrature(facets)
            place = self._place(Points.of(boundary), boundary.weights, self._reach)
            for field, value in flows.items():
                self._add_source(place, field, value, boundary)
            self._keep(place)

    def _add_source(
        self, place: Place, row: str, value: Coefficient, quadrature: Quadrature | None = None
    ) -> None:
        fields, inputs = self._scope.unknowns.fields, self._problem.input_rows
        for name, part in linear_parts(value, [*fields, *inputs]).items():
            if part == 0:
                continue
            if name in fields:
                assert quadrature is not None
                usual = self._usual(part, place)
                matrix = lumped(quadrature.mass(usual), float(self._problem.discretization.lumped))
                self._add_matrix(row, name, -matrix)
                if not _is_steady(part):
                    place.terms.append(
                        (Term("value", combined("-c", c=part), row, name), -np.asarray(usual))
                    )
            elif name == FREE and variables_of(part) <= {*AXES, "t"}:
                load = partial(self._integrated, place.integral((row, None)), part, place)
                self._load += load(0.0) * _is_steady(part)
                self._loads += [load] * (not _is_steady(part))
            elif name in inputs and _is_steady(part):
                self._inputs[:, [inputs[name]]] += self._integrated(
                    place.integral((row, None)), part, place, 0.0
                )[:, None]
            else:
                place.sources.append(
                    (row, combined("c * u", c=part, u=name) if name in inputs else part)
                )

    def _integrated(self, integral: Sparse, value: Coefficient, place: Place, t: float) -> Floats:
        points = place.points
        return np.asarray(
            integral
            @ sample_by_region(
                value, self._scope.mesh, points.places, points.cells, t=t + place.lead
            )
        )

    def _add_matrix(self, row: str, of: str, matrix: Sparse) -> None:
        on_unknowns, on_fixed = self._scope.unknowns.reading(of, matrix)
        self._stiffness += self._testing(row) @ on_unknowns
        self._load -= self._testing(row) @ on_fixed

    def _usual(
        self, value: Coefficient, place: Place, context: StepContext | None = None
    ) -> float | Floats:
        """At the start, with the inputs at rest and the ranges at their middles."""
        if not isinstance(value, str | dict):
            return value
        state, start = self._start
        at = StateAtPoints(self._scope, place.points, Host(np.float64)).move_to(
            state, context or start
        )
        values = np.broadcast_to(at.coefficient(value)[:, 0], len(place.points.places)).copy()
        if not np.isfinite(values).all():
            raise InputError(f"the coefficient {str(value)[:200]} is not finite at the start")
        return values

    def _tried(self, place: Place) -> tuple[Floats, bool]:
        """What it adds at the start, and whether that depends on anything."""
        host, (state, context) = Host(np.float64), self._start
        add, right = (
            Adder(self._scope, place, host, 1.0, self._reach, fuses=False),
            host.zeros(len(self._load), state.shape[1]),
        )
        with np.errstate(all="ignore"):
            add(state, replace(context, t=-place.lead), right)
        if not np.isfinite(right).all():
            raise InputError("a source or a flux is not finite at the start. Check its formula")
        return right[:, 0], add.at.was_read

    def _keep(self, place: Place) -> None:
        if not (place.sources or place.terms or place.equation):
            return
        if len(self._load) < self._scope.unknowns.count:  # A flux needs only the cells beside it.
            axes = () if place.points.cells is None else range(self._scope.mesh.coordinates)
            tests = (
                (field, axis) for field in self._scope.unknowns.fields for axis in (None, *axes)
            )
            kept = np.flatnonzero(sum(abs(place.integral(test)).sum(axis=0) for test in tests))
            whole, terms = place.integral, [(term, usual[kept]) for term, usual in place.terms]
            place = replace(
                place,
                points=place.points.only(kept),
                integral=lambda test: whole(test)[:, kept],
                terms=terms,
            )
        if len(place.points.places):
            self._tried(place)
            self._places.append(place)


def _put_in(value: Coefficient, scope: Scope) -> Coefficient:
    """A user's equation may build its formulas from plain text."""
    if isinstance(value, dict):
        return {name: substituted(entry, scope.definitions) for name, entry in value.items()}
    return substituted(value, scope.definitions)


def with_prescribed_rows(
    dynamics: Dynamics, prescribed: Bools, theta: float, step: float
) -> Dynamics:
    """These rows are empty so far. With the load g/Δt, they take their unknown to g in one step."""
    rates = (1 - theta) * prescribed * dynamics.evolving
    return replace(
        dynamics,
        rate=sparse.csr_array(dynamics.rate + sparse.diags_array(rates)),
        stiffness=sparse.csr_array(dynamics.stiffness + sparse.diags_array(prescribed / step)),
        evolving=dynamics.evolving & (~prescribed | (theta < 1)),
    )
