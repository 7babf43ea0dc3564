"""Evaluate what no constant matrix holds, for a whole batch: Bᵀ W f(B x, ∇B x)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend, Operator
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.products import polynomial_operator
from idvrl_fem.compute.recorder import Recorder
from idvrl_fem.compute.tracing import traceable
from idvrl_fem.discretize.enthalpy import stored
from idvrl_fem.discretize.matrices import derivatives_in
from idvrl_fem.discretize.pairwise import PairwiseTerms
from idvrl_fem.discretize.points import Points, Scope, StateAtPoints
from idvrl_fem.discretize.polynomial import polynomials_of
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.equation import Equation, Term
from idvrl_fem.model.values import Coefficient, variables_of
from idvrl_fem.plant.parts import AddTerms, StepContext
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse

# A field, and the axis of its test function's derivative, if any.
Test = tuple[str, int | None]


class Varying(NamedTuple):
    """A term, with the coefficients that the matrices hold, and any factors on its own."""

    term: Term
    held: Floats
    factors: Floats | None = None


@dataclass(frozen=True, eq=False)
class Place:
    """Where densities are integrated, `lead` after a step begins, and what varies there.

    `integral` takes a density at the points to the right side. `sources` are formulas by field.
    `terms` have coefficients that vary.
    """

    points: Points
    integral: Callable[[Test], Sparse]
    lead: float
    sources: list[tuple[str, Coefficient]] = field(default_factory=list)
    terms: list[Varying] = field(default_factory=list)
    equation: Equation | None = None

    def moved(self, points: Points, integral: Callable[[Test], Sparse], means: Sparse) -> "Place":
        """To other points, to which `means` takes values."""
        terms = [
            Varying(it.term, means @ it.held, None if it.factors is None else means @ it.factors)
            for it in self.terms
        ]
        return replace(self, points=points, integral=integral, terms=terms)


@dataclass(frozen=True)
class PointwiseTerms:
    """They are given the state at the share `theta` of a step."""

    scope: Scope
    places: list[Place]
    pairwise: list[PairwiseTerms]
    theta: float
    time_step: float
    is_ours: ClassVar[bool] = True

    @property
    def reads_rate(self) -> bool:
        return any(it.term.kind == "rate" for place in self.places for it in place.terms)

    @property
    def has_capacity(self) -> bool:
        rates = (it.term for place in self.places for it in place.terms if it.term.kind == "rate")
        return any(variables_of(it.coefficient) & set(self.scope.unknowns.fields) for it in rates)

    @property
    def reads_state(self) -> bool:
        named = (variables_of(value) for place in self.places for _, value in place.sources)
        has_terms = bool(self.pairwise) or any(
            place.terms or place.equation for place in self.places
        )
        return has_terms or not set(self.scope.unknowns.fields).isdisjoint(set().union(*named))

    @cached_property
    def pattern(self) -> Sparse:
        unknowns = self.scope.unknowns
        any_field: Sparse = sum(
            abs(unknowns.extension[unknowns.span(it)]) for it in unknowns.fields
        )
        pattern = sparse.csr_array((unknowns.count, unknowns.count))
        every = (it.points for parts in (self.places, self.pairwise) for it in parts)
        for points in (it for it in every if it.sampling):
            axes = () if points.cells is None else range(self.scope.mesh.coordinates)
            near: Sparse = sum(abs(points.operator(axis)) for axis in (None, *axes))
            pattern += any_field.T @ (near.T @ near) @ any_field
        return sparse.csr_array(pattern)

    def on(self, backend: Backend, factor: float) -> AddTerms:
        timing = self.theta, self.time_step
        adders: list[AddTerms] = [it.on(self.scope, backend, factor) for it in self.pairwise]
        adders += [Adder(self.scope, it, backend, factor, *timing, True) for it in self.places]

        def add(state: Batch, context: StepContext, right: Batch) -> None:
            for adder in adders:
                adder(state, context, right)

        return add


class Adder:
    def __init__(
        self,
        scope: Scope,
        place: Place,
        backend: Backend,
        factor: float,
        theta: float,
        time_step: float,
        fuses: bool,
    ) -> None:
        self._place, self._coordinates = place, scope.mesh.coordinates
        self._theta, self._reach = theta, theta * time_step
        self._integral = cache(lambda test: backend.operator(factor * place.integral(test)))
        self._scratch = cache(lambda width: backend.zeros(len(place.points.places), width))
        self._scope, self._backend, self._factor = scope, backend, factor
        self._rows = cache(lambda shape: backend.zeros(*shape))
        # A coefficient that is the same everywhere only scales one matrix, which is far quicker.
        in_space = {*AXES, *scope.unknowns.fields}
        self._terms, self._scaled = [], []
        for term, usual, factors in place.terms:
            if isinstance(term.coefficient, dict) or variables_of(term.coefficient) & in_space:
                scale = None if factors is None else backend.constant(factors[:, None])
                self._terms.append((term, backend.constant(usual[:, None]), scale))
            else:
                self._scaled.append((term, float(usual[0]), self._with_unit_coefficient(term)))
        self.at, self._before = (StateAtPoints(scope, place.points, backend) for _ in range(2))
        host = backend.host if isinstance(backend, Recorder) else backend
        self._fused = self._as_polynomials(host) if fuses and isinstance(host, Host) else None

    def _as_polynomials(self, host: Host) -> Operator | None:
        place, unknowns = self._place, self._scope.unknowns
        if (found := polynomials_of(place.equation, place.sources, unknowns.fields)) is None:
            return None
        readings = [
            unknowns.reading(field, place.points.operator(axis)) for field, axis in found[0]
        ]
        sums = [(self._factor * place.integral(test), it.terms) for test, it in found[1].items()]
        return traceable(polynomial_operator(host, readings, sums))

    def _with_unit_coefficient(self, term: Term) -> Operator:
        place, sign = self._place, -1 if term.kind == "weak_derivative" else 1
        pairs = derivatives_in(term, self._coordinates)
        matrix = sum(
            place.integral((term.row, it)) @ place.points.operator(along) for along, it in pairs
        )
        matrix, offset = self._scope.unknowns.reading(
            term.of or term.row, sign * self._factor * matrix
        )
        return self._backend.operator(matrix, None if term.kind == "rate" else offset)

    def __call__(self, state: Batch, context: StepContext, right: Batch) -> None:
        at = self.at.move_to(state, context, self._place.lead)
        for term, usual, operator in self._scaled:
            rows = self._rows(tuple(right.shape))
            operator((state - context.before) / self._reach if term.kind == "rate" else state, rows)
            rows *= usual - at.coefficient(term.coefficient)
            right += rows
        if self._fused:
            self._fused(state, right, True)
        scratch = self._scratch(right.shape[1])
        for test, density in self._densities(state, context):
            # The kernels check no bounds, and an equation may return any shape that broadcasts.
            if getattr(density, "shape", None) != scratch.shape or density.dtype != scratch.dtype:
                scratch[:] = density
                density = scratch
            self._integral(test)(density, right, True)

    def _densities(self, state: Batch, context: StepContext) -> Iterator[tuple[Test, Batch]]:
        place, at = self._place, self.at
        if place.equation is not None and not self._fused:
            yield from (((row, None), it) for row, it in place.equation.source(at).items())
            for row, flux in place.equation.flux(at).items():
                yield from (((row, axis), density) for axis, density in enumerate(flux))
        for row, value in () if self._fused else place.sources:
            yield (row, None), at.coefficient(value)
        for term, held, factors in self._terms:
            of = term.of or term.row
            if term.kind == "rate":
                before = self._before.move_to(context.before, context).value(of)
                change = (at.value(of) - before) / self._theta
                taken = stored(term.coefficient, of, at, (before, before + change), self._backend)
                yield (term.row, None), (held * change - taken) * (self._theta / self._reach)
                continue
            value = at.coefficient(term.coefficient)
            missing = held - (value if factors is None else factors * value)
            missing = -missing if term.kind == "weak_derivative" else missing
            for along, across in derivatives_in(term, self._coordinates):
                yield (term.row, across), missing * at.read(of, along)


def shown_values(
    equation: Equation, scope: Scope, nodes: Points, states: Floats, t: float
) -> Floats:
    at = StateAtPoints(scope, nodes, Host(np.float64)).move_to(*scope.batch(states, t))
    return np.array(equation.shown(at)[:, : states.shape[1]])
