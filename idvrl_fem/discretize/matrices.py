"""The matrix of a linear term, and its lumping."""

import numpy as np
from scipy import sparse

from idvrl_fem.model.equation import Term
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Space


def derivatives_in(term: Term, coordinates: int) -> list[tuple[int | None, int | None]]:
    """The axes along which it takes the field's derivative, and the test function's."""
    pairs: dict[str, list[tuple[int | None, int | None]]] = {
        "diffusion": [(axis, axis) for axis in range(coordinates)],
        "cross_diffusion": [(term.axis, term.across)],
        "derivative": [(term.axis, None)],
        "transport": [(term.axis, None)],
        "weak_derivative": [(None, term.axis)],
    }
    return pairs.get(term.kind, [(None, None)])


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


def exchange(between: Sparse) -> Sparse:
    """The matrix that evens out each pair of nodes, at these symmetric rates."""
    return sparse.csr_array(sparse.diags_array(between.sum(axis=1)) - between)


def lumped(mass: Sparse, shares: Sparse | float) -> Sparse:
    """With these shares of its entries moved onto the diagonal."""
    return mass if isinstance(shares, float) and not shares else mass + exchange(mass * shares)
