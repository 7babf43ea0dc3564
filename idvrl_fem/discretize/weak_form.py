"""Assemble a problem's terms, sources and boundary conditions.

Each formula is taken apart. What is linear in the fields or the inputs goes into matrices, and
what depends on time alone into loads. Only the rest is evaluated for each rollout.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from idvrl_fem.compute.host import Host
from idvrl_fem.discretize.averages import Averages
from idvrl_fem.discretize.matrices import lumped, term_matrix
from idvrl_fem.discretize.pairwise import PairwiseTerms
from idvrl_fem.discretize.points import Points, Scope, StateAtPoints
from idvrl_fem.discretize.pointwise import Adder, Place, PointwiseTerms, Test, Varying
from idvrl_fem.discretize.transport import Assembled, transport_of
from idvrl_fem.discretize.unknowns import fields_under
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import FREE, combined, linear_parts, substituted
from idvrl_fem.model.conditions import OnBoundary
from idvrl_fem.model.equation import Term
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Coefficient, Value, has_jumps, variables_of
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Quadrature, Space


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
        in_series: bool = False,
    ) -> None:
        self._in_series = in_series
        self._pairwise: list[PairwiseTerms] = []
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
        timing = self._problem.theta, self._problem.time_step
        terms = PointwiseTerms(self._scope, self._places, self._pairwise, *timing)
        return Dynamics(
            self._rate,
            self._stiffness,
            self._load,
            unknowns.belongs_to(*self._problem.equation.evolving),
            unknowns.owners,
            terms if self._places or self._pairwise else None,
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
        points = Points.of(Averages(space, self._problem.time_step), space)
        place = self._place(points, space.quadrature.weights, lead)
        terms = [
            replace(term, coefficient=_put_in(term.coefficient, self._scope.definitions))
            for term in equation.terms()
            if term.coefficient != 0 or term.kind == "rate"
        ]
        for field in equation.fields:
            self._add_terms(place, [term for term in terms if term.row == field])
        for field, value in equation.formulas().items():
            self._add_source(
                place, field, _put_in(value, self._scope.definitions), space.quadrature
            )
        trial = replace(place, sources=[], terms=[], equation=equation)
        right, was_read = self._tried(trial)
        self._load += 0 if was_read else right
        self._keep(replace(place, equation=equation if was_read else None))

    def _add_terms(self, place: Place, terms: list[Term]) -> None:
        """Those of one row."""
        found, storing = [], replace(place, terms=[], sources=[])
        is_scalar = len(self._scope.unknowns.fields) == 1
        for term in terms:
            usual, factors = self._usual(term.coefficient, place), self._factors(term, place)
            usual = usual if factors is None else factors * usual
            is_mean = factors is None and self._is_mean(term, terms)
            matrix = term_matrix(term, usual, self._space, is_scalar)
            found.append(Assembled(term, usual, matrix, is_mean))
            if not (_is_steady(term.coefficient) or is_mean):
                own = storing if self._is_stored_at_nodes(term) else place
                own.terms.append(Varying(term, np.asarray(usual), factors))
        self._keep(storing, at_nodes=True)
        shares: Sparse | float = float(self._problem.discretization.lumped)
        if any(it.term.kind == "transport" or it.is_mean for it in found):
            at = StateAtPoints(self._scope, place.points, Host(np.float64)).move_to(*self._start)
            testing = self._testing(field := terms[0].row)
            transport = transport_of(found, self._problem, self._space, place, at, testing)
            self._add_matrix(field, field, transport.upwinding)
            self._pairwise += filter(None, [transport.varying])
            shares = shares or (transport.shares if self._space.degree == 1 else 0.0)
        for term, matrix in ((it.term, it.matrix) for it in found):
            of = term.of or term.row
            if term.kind in ("rate", "value"):
                matrix = lumped(matrix, 1.0 if self._is_stored_at_nodes(term) else shares)
            if term.kind == "rate":
                self._rate += self._testing(term.row) @ self._scope.unknowns.reading(of, matrix)[0]
            else:
                self._add_matrix(term.row, of, matrix)

    def _is_mean(self, term: Term, terms: list[Term]) -> bool:
        """Whether its coefficient is taken as a mean between neighbouring nodes."""
        value = term.coefficient
        is_own = term.of in (None, term.row) and term.row in variables_of(value)
        moves = term.kind == "transport" or "diffusion" in term.kind
        may_jump = has_jumps(value) or any(map(self._is_stored_at_nodes, terms))
        return is_own and moves and may_jump and self._space.degree == 1

    def _is_stored_at_nodes(self, term: Term) -> bool:
        """Between the nodes, a peak of the capacity would make the field wiggle around a front."""
        is_own = (term.of or term.row) in variables_of(term.coefficient)
        return term.kind == "rate" and is_own and self._space.degree == 1

    def _factors(self, term: Term, place: Place) -> Floats | None:
        """Along a line, the parts of a cell conduct in series."""
        value, averages = term.coefficient, place.points.averages
        is_wanted = self._in_series or (self._space.mesh.dimension == 1 and _is_steady(value))
        if not (
            is_wanted and averages and term.kind == "diffusion" and variables_of(value) & set(AXES)
        ):
            return None
        at = StateAtPoints(self._scope, place.points, Host(np.float64))
        usual = {it: at.typical(it) for it in self._scope.unknowns.fields} | {"t": 0.0}
        factors = averages.in_series(_put_in(value, usual | self._scope.usual_by_name))
        return factors if (factors < 1).any() else None

    def _add_boundary(self, condition: OnBoundary, bare: Ints | None) -> None:
        facets = self._problem.off_the_axis(self._space.mesh, *condition.on)
        facets = facets if bare is None else facets[simplices.find_rows(facets, bare) < 0]
        flows = {field: condition.inflow(field) for field in fields_under(condition, self._problem)}
        if len(facets) and any(flows.values()):
            averages = Averages(self._space, self._problem.time_step, facets)
            boundary = averages.quadrature
            place = self._place(Points.of(averages), boundary.weights, self._reach)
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
                    term = Term("value", combined("-c", c=part), row, name)
                    place.terms.append(Varying(term, -np.asarray(usual)))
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
        points, mesh = place.points, self._scope.mesh
        found = (
            points.steady(value, mesh)
            if _is_steady(value)
            else points.data(value, mesh, t, place.lead)
        )
        if not np.isfinite(found).all():
            raise InputError(f"the formula '{str(value)[:200]}' is not finite near t = {t:.6g}")
        return np.asarray(integral @ np.broadcast_to(found, len(points.places)))

    def _add_matrix(self, row: str, of: str, matrix: Sparse) -> None:
        on_unknowns, on_fixed = self._scope.unknowns.reading(of, matrix)
        self._stiffness += self._testing(row) @ on_unknowns
        self._load -= self._testing(row) @ on_fixed

    def _usual(self, value: Coefficient, place: Place) -> float | Floats:
        """At the start, with the inputs at rest and the ranges at their middles."""
        if not isinstance(value, str | dict):
            return value
        at = StateAtPoints(self._scope, place.points, Host(np.float64)).move_to(*self._start)
        values = np.broadcast_to(at.coefficient(value)[:, 0], len(place.points.places)).copy()
        if not np.isfinite(values).all():
            raise InputError(f"the coefficient {str(value)[:200]} is not finite at the start")
        return values

    def _tried(self, place: Place) -> tuple[Floats, bool]:
        """What it adds at the start, and whether that depends on anything."""
        host, (state, context) = Host(np.float64), self._start
        timing = self._problem.theta, self._problem.time_step
        add = Adder(self._scope, place, host, 1.0, *timing, fuses=False)
        right = host.zeros(len(self._load), state.shape[1])
        with np.errstate(all="ignore"):
            add(state, replace(context, t=-place.lead), right)
        if not np.isfinite(right).all():
            raise InputError("a source or a flux is not finite at the start. Check its formula")
        return right[:, 0], add.at.was_read

    def _keep(self, place: Place, at_nodes: bool = False) -> None:
        if not (place.sources or place.terms or place.equation):
            return
        if (at_nodes or self._problem.discretization.lumped) and place.points.averages:
            place = self._at_nodes(place)
        if len(self._load) < self._scope.unknowns.count:  # A flux needs only the cells beside it.
            axes = () if place.points.cells is None else range(self._scope.mesh.coordinates)
            tests = (
                (field, axis) for field in self._scope.unknowns.fields for axis in (None, *axes)
            )
            kept = np.flatnonzero(sum(abs(place.integral(test)).sum(axis=0) for test in tests))
            whole, picks = place.integral, sparse.eye_array(len(place.points.places), format="csr")
            place = place.moved(place.points.only(kept), lambda it: whole(it)[:, kept], picks[kept])
        if len(place.points.places):
            self._tried(place)
            self._places.append(place)

    def _at_nodes(self, place: Place) -> Place:
        """As the matrices are lumped. What is the same in all of a node's cells needs one point."""
        values = [value for _, value in place.sources] + [it.term.coefficient for it in place.terms]
        is_alike = not any(isinstance(it, dict) or variables_of(it) & set(AXES) for it in values)
        has_no_slopes = all(it.term.kind in ("rate", "value") for it in place.terms)
        points, weights = place.points.lumped(is_alike and has_no_slopes and not place.equation)
        return place.moved(points, self._place(points, weights, place.lead).integral, points.means)


def _put_in(value: Coefficient, definitions: Mapping[str, Value]) -> Coefficient:
    """A user's equation may build its formulas from plain text."""
    if isinstance(value, dict):
        return {name: substituted(entry, definitions) for name, entry in value.items()}
    return substituted(value, definitions)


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
