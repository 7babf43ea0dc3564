"""A field's transport and diffusion, seen between pairs of nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.discretize.extremes import extremes_of
from idvrl_fem.discretize.matrices import term_matrix
from idvrl_fem.discretize.pairs import Pairs
from idvrl_fem.discretize.pairwise import PairwiseTerms
from idvrl_fem.discretize.points import StateAtPoints
from idvrl_fem.discretize.pointwise import Place
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.equation import Term
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import variables_of
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.space import Space

_log = Log(__name__)


@dataclass(frozen=True, eq=False)
class Assembled:
    """A term with its coefficient at the start, and its matrix there."""

    term: Term
    usual: Any
    matrix: Sparse
    is_mean: bool = False

    @property
    def varies(self) -> bool:
        return not variables_of(self.term.coefficient) <= set(AXES)


@dataclass(frozen=True, eq=False)
class Transport:
    """The `upwinding` at the start, the `shares` of the mass to lump, and all that varies."""

    upwinding: Sparse
    shares: Sparse
    varying: PairwiseTerms | None


def transport_of(
    terms: list[Assembled],
    problem: Problem,
    space: Space,
    place: Place,
    at: StateAtPoints,
    testing: Sparse,
) -> Transport:
    """Of one row's terms, with `at` at the start. The mass is lumped as the worst flow needs."""
    field, none = terms[0].term.row, sparse.csr_array((space.size, space.size))
    drifts = [it for it in terms if it.term.kind == "transport"]
    spreads = [it for it in terms if "diffusion" in it.term.kind]
    flow, spread = (sum((it.matrix for it in own), none) for own in (drifts, spreads))
    varying = [it for it in (*drifts, *spreads) if it.varies and (drifts or it.is_mean)]
    matrices = [space.mass, flow, spread]
    if varying:  # Their matrices may be zero at the start.
        slopes = sum(abs(place.points.operator(it)) for it in range(space.mesh.coordinates))
        matrices += [abs(space.quadrature.values).T @ slopes]
    pairs = Pairs(matrices)
    rates: Floats = np.zeros(len(pairs.rows))
    most, shares = rates, rates
    if drifts:
        ends = [_ends(it, problem, space, at) for it in (*drifts, *spreads)]
        flows = [sum(it[k] for it in ends[: len(drifts)]) for k in (0, 1)]
        weakest = sum((it[0] for it in ends[len(drifts) :]), none)
        rates = pairs.at_most([flow], spread)[0]
        most, shares, peclet = pairs.at_most([flow, *flows], weakest)
        if peclet > 1.01:
            _log.info(
                "The mesh Péclet number may reach %.3g, so upwinding adds diffusion. A finer mesh "
                "gives sharper fronts.",
                min(peclet, 1e9),
            )
    names, found = {name for it in varying for name in variables_of(it.term.coefficient)}, None
    if varying and (most.any() or names & set(problem.equation.fields)):
        found = PairwiseTerms(
            *(pairs, field, pairs.column(flow), pairs.column(spread), rates if drifts else None),
            [(it.term, np.asarray(it.usual), it.is_mean) for it in varying],
            *(place.points, space.quadrature.weights, place.lead, testing),
        )
    return Transport(pairs.diffusion(rates), pairs.matrix(shares), found)


def _ends(own: Assembled, problem: Problem, space: Space, at: StateAtPoints) -> list[Sparse]:
    """Its matrices for the strongest flow and the opposite one, or for the weakest diffusion."""
    term = own.term
    if not own.varies or term.kind == "cross_diffusion":
        return [own.matrix] * 2
    low, high = extremes_of(term.coefficient, problem, at)
    if term.kind == "diffusion":
        return [term_matrix(term, low.clip(0, own.usual), space, False)]
    pair = np.where(high > -low, [high, low], [low, high]).clip(-1e30, 1e30)
    return [term_matrix(term, it, space, False) for it in pair]
