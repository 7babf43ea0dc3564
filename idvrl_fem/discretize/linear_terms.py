"""Assemble the linear part of a problem, with its Neumann and Robin conditions."""

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Sparse
from idvrl_fem.discretize.unknowns import Unknowns, fields_under
from idvrl_fem.errors import InputError
from idvrl_fem.model.conditions import Neumann, Robin
from idvrl_fem.model.equation import Term
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample, sample_by_region
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.spaces.space import Space


def assemble_linear(problem: Problem, space: Space, unknowns: Unknowns) -> Dynamics:
    rate = stiffness = sparse.csr_array((unknowns.count, unknowns.count))
    load = np.zeros(unknowns.count)
    pieces: list[tuple[str, str, Sparse, Floats]] = []
    for term in problem.equation.terms():
        matrix = _term(term, space, is_scalar=len(unknowns.fields) == 1)
        if term.kind == "rate":
            rate += unknowns.testing(term.row) @ unknowns.reading(term.of or term.row, matrix)[0]
        else:
            pieces.append((term.row, term.of or term.row, matrix, np.zeros(space.size)))
    for condition in problem.conditions:
        if isinstance(condition, Neumann | Robin):
            matrix, flux = _through_boundary(condition, space)
            pieces += [(field, field, matrix, flux) for field in fields_under(condition, problem)]
    for row, of, matrix, source in pieces:
        on_unknowns, on_fixed = unknowns.reading(of, matrix)
        stiffness += unknowns.testing(row) @ on_unknowns
        load += unknowns.testing(row) @ (source - on_fixed)
    return Dynamics(
        rate, stiffness, load, unknowns.belongs_to(*problem.equation.evolving), unknowns.owners
    )


def _term(term: Term, space: Space, is_scalar: bool) -> Sparse:
    c = term.coefficient
    if c == 0 and term.kind != "rate":
        return sparse.csr_array((space.size, space.size))
    coefficient: float | Floats
    if isinstance(c, str | dict):
        coefficient = sample_by_region(
            c, space.mesh, space.quadrature.points, space.quadrature.cells
        )
    else:
        coefficient = c
    if term.kind == "rate" and np.min(coefficient) <= 0:
        raise InputError(f"a capacity or density must be positive everywhere, and {c} is not")
    if term.kind == "diffusion" and is_scalar and np.min(coefficient) < 0:
        raise InputError(f"a diffusivity or conductivity must not be negative, and {c} is")
    if term.kind in ("rate", "value"):
        return space.assemble("mass", coefficient)
    if term.kind == "diffusion":
        return space.assemble("stiffness", coefficient)
    derivative = space.assemble("derivative", coefficient, term.axis)
    return derivative if term.kind == "derivative" else -derivative.T


def _through_boundary(condition: Neumann | Robin, space: Space) -> tuple[Sparse, Floats]:
    boundary = space.facet_quadrature(space.mesh.facets(*condition.on))
    if isinstance(condition, Neumann):
        return boundary.mass(0.0), boundary.load(sample(condition.flux, boundary.points))
    transfer = sample(condition.transfer, boundary.points)
    ambient = sample(condition.ambient, boundary.points)
    return boundary.mass(transfer), boundary.load(transfer * ambient)
