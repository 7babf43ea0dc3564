"""The matrix of a linear term, and two changes that keep a coarse mesh free of wiggles."""

import logging
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from idvrl_fem.model.equation import Term
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Space

_log = logging.getLogger(__name__)


def term_matrix(term: Term, coefficient: float | Floats, space: Space, is_scalar: bool) -> Sparse:
    given = str(term.coefficient)[:200]
    if term.kind == "rate" and np.min(coefficient) <= 0:
        raise InputError(f"a capacity or density must be positive everywhere, and {given} is not")
    if term.kind == "diffusion" and is_scalar and np.min(coefficient) < 0:
        raise InputError(f"a diffusivity or conductivity must not be negative, and {given} is")
    if term.kind in ("rate", "value"):
        return space.assemble("mass", coefficient)
    if term.kind == "diffusion":
        return space.assemble("stiffness", coefficient)
    if term.kind == "cross_diffusion":
        weights = sparse.diags_array(space.quadrature.weights * coefficient)
        return sparse.csr_array(space.gradient(term.across).T @ weights @ space.gradient(term.axis))
    derivative = space.assemble("derivative", coefficient, term.axis)
    return -derivative.T if term.kind == "weak_derivative" else derivative


def _exchange(between: Sparse) -> Sparse:
    """The matrix that evens out each pair of nodes, at these symmetric rates."""
    return sparse.csr_array(sparse.diags_array(between.sum(axis=1)) - between)


def lumped(mass: Sparse, shares: Sparse | float) -> Sparse:
    """With these shares of its entries moved onto the diagonal."""
    return mass if isinstance(shares, float) and not shares else mass + _exchange(mass * shares)


def upwinding(
    flows: Iterable[Sparse], spreads: list[Sparse], space: Space
) -> tuple[Sparse, Sparse]:
    """The least diffusion between neighbours that leaves no node pulled the wrong way.

    It fades in between mesh Péclet numbers of ½ and 1, so a mesh that resolves the flow keeps its
    order. Also returns each pair's share of it.
    """
    needed = sparse.csr_array((space.size, space.size))
    spread, peclet = sum(spreads, needed), np.zeros(space.size)
    for flow in flows:
        pulls = flow + spread
        needed = needed.maximum(pulls).maximum(pulls.T)
        moved = abs(flow).sum(axis=1) - np.abs(flow.diagonal())
        peclet = np.maximum(peclet, moved / np.maximum(spread.diagonal(), 1e-9 * moved + 1e-300))
    pairs = sparse.coo_array(abs(space.mass) + needed + abs(spread))
    pairs.data = (2 * np.maximum(*peclet[np.array(pairs.coords)]) - 1).clip(0, 1) * (
        pairs.row != pairs.col
    )
    if peclet.max() > 1.01:
        _log.info(
            "The mesh Péclet number reaches %.3g, so upwinding adds diffusion. A finer mesh gives "
            "sharper fronts.",
            peclet.max(),
        )
    return _exchange(needed * pairs.tocsr()), pairs.tocsr()
