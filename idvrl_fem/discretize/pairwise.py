"""What varies between pairs of nodes: upwinding, and coefficients that may jump with the field.

Such a coefficient is its mean between the two nodes' values. That is Kirchhoff's transformation, or
the transport of the enthalpy. It conserves what is carried, and gives Newton's method no jump.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.tracing import only_if
from idvrl_fem.discretize.enthalpy import stored
from idvrl_fem.discretize.matrices import derivatives_in
from idvrl_fem.discretize.pairs import Pairs
from idvrl_fem.discretize.points import Points, Scope, StateAtPoints
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.equation import Term
from idvrl_fem.model.values import variables_of
from idvrl_fem.plant.parts import AddTerms, StepContext
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse

# From a step's state to the term's entries, as a column for each rollout.
_Entries = Callable[[Batch, StepContext], Batch]


@dataclass(frozen=True, eq=False)
class PairwiseTerms:
    """The matrices hold the transport `flow`, the diffusion `spread` and the upwinding `rates`.

    `rates` is None if nothing is upwinded. Each of `terms` has its held coefficient, and whether it
    is taken here as a mean. The others only tell the upwinding how they change.
    """

    pairs: Pairs
    field: str
    flow: Floats
    spread: Floats
    rates: Floats | None
    terms: list[tuple[Term, Floats, bool]]
    points: Points
    weights: Floats
    lead: float
    testing: Sparse

    @cached_property
    def _assemblies(self) -> list[Sparse]:
        operator, weights = self.points.operator, sparse.diags_array(self.weights)
        return [
            sum(
                self.pairs.assembly(weights @ operator(test), operator(trial))
                for trial, test in derivatives_in(term, self.points.places.shape[1])
            )
            for term, *_ in self.terms
        ]

    def _at_points(self, term: Term, assembly: Sparse, scope: Scope, backend: Backend) -> _Entries:
        at, assemble = StateAtPoints(scope, self.points, backend), backend.operator(assembly)
        uniform = backend.constant(assembly.sum(axis=1)[:, None])
        buffers = cache(lambda width: [backend.zeros(rows, width) for rows in assembly.shape])

        def entries(state: Batch, context: StepContext) -> Batch:
            values = at.move_to(state, context, self.lead).coefficient(term.coefficient)
            if len(values) == 1:
                return uniform * values
            found, given = buffers(state.shape[1])
            given[:] = values
            assemble(given, found)
            return found

        return entries

    def _as_means(self, term: Term, assembly: Sparse, scope: Scope, backend: Backend) -> _Entries:
        pairs, value, each = self.pairs, term.coefficient, sparse.coo_array(assembly)
        own = pairs.rows[each.row] != pairs.columns[each.row]
        rows, points, weights = each.row[own], each.col[own], each.data[own]
        if not (
            isinstance(value, dict)
            or variables_of(value) & {*AXES, *scope.unknowns.fields} - {self.field}
        ):
            rows, points, weights = pairs.apart, 0 * pairs.apart, assembly.sum(axis=1)[pairs.apart]
        at = StateAtPoints(scope, self.points.only(points), backend)
        reads = [
            backend.operator(*scope.unknowns.reading(self.field, it[rows]))
            for it in (pairs.first, pairs.second)
        ]
        shape = len(pairs.rows), len(rows)
        add_up = backend.operator(sparse.csr_array((weights, (rows, np.arange(len(rows)))), shape))
        buffers = cache(lambda width: [backend.zeros(it, width) for it in (*shape, len(rows))])

        def entries(state: Batch, context: StepContext) -> Batch:
            found, first, second = buffers(state.shape[1])
            for read, out in zip(reads, (first, second), strict=True):
                read(state, out)
            at.move_to(state, context, self.lead)
            integrals, gaps = (
                stored(value, self.field, at, (first, second), backend),
                second - first,
            )
            first[:] = integrals / (gaps + (gaps == 0))
            add_up(first, found)
            return found

        return entries

    def on(self, scope: Scope, backend: Backend, factor: float) -> AddTerms:
        pairs, parts = self.pairs, []
        for (term, usual, is_mean), assembly in zip(self.terms, self._assemblies, strict=True):
            entries = (self._as_means if is_mean else self._at_points)(
                term, assembly, scope, backend
            )
            held = backend.constant((assembly @ usual)[:, None])
            parts.append((entries, held, int(term.kind != "transport"), is_mean))
        has_means = any(is_mean for *_, is_mean in parts)
        upwinding = pairs.upwinding(backend, fades=not has_means)
        gaps_of = backend.operator(*scope.unknowns.reading(self.field, pairs.first - pairs.second))
        add_up = backend.operator(factor * self.testing @ pairs.first.T)
        fixed = [backend.constant(it[:, None]) for it in (self.flow, self.spread)]
        rates = None if self.rates is None else backend.constant(self.rates[:, None])
        buffers = cache(lambda width: [backend.zeros(len(pairs.rows), width) for _ in range(4)])
        is_always_needed = has_means or bool(np.any(self.rates))

        floors = backend.constant(np.where(pairs.rows == pairs.columns, np.inf, 0)[:, None])

        def exchange(
            both: list[Batch], missing: Batch, gaps: Batch, state: Batch, right: Batch
        ) -> None:
            if rates is not None:
                missing += rates - upwinding(*both)[0]
            gaps_of(state, gaps)
            gaps *= missing
            add_up(gaps, right, True)

        def add(state: Batch, context: StepContext, right: Batch) -> None:
            *both, missing, gaps = buffers(state.shape[1])
            (both[0][:], both[1][:]), missing[:] = fixed, 0
            for entries, held, kind, is_mean in parts:
                both[kind] += (change := entries(state, context) - held)
                if is_mean:  # Its rows add up to zero, so it acts on the gaps alone.
                    missing += change
            is_needed = is_always_needed or (both[0] + both[1] > floors).any()
            only_if(is_needed, partial(exchange, both, missing, gaps, state, right))

        return add
