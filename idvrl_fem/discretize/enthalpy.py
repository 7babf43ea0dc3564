"""What a field stores in a step, if its capacity depends on it: H(u′) − H(u), with H′ = c."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.discretize.points import StateAtPoints
from idvrl_fem.model.algebra import separated, substituted
from idvrl_fem.model.formula import parse
from idvrl_fem.model.integration import antiderivative, sampled_along
from idvrl_fem.model.values import Coefficient, Value, variables_of
from idvrl_fem.runtime.arrays import Batch, Floats


@lru_cache(maxsize=64)
def _antiderivative(value: str, field: str, typical: float) -> Callable[[Floats], Floats]:
    found: Callable[[Floats], Floats] = antiderivative(parse(value), field, typical)
    return found


def stored(
    capacity: Coefficient,
    field: str,
    at: StateAtPoints,
    ends: tuple[Batch, Batch],
    backend: Backend,
) -> Batch:
    """However narrow a peak of the capacity is, a step across it takes all of its latent heat."""
    before, after = (np.asarray(backend.to_numpy(it), dtype=float) for it in ends)

    def of(value: Value, own: Any) -> Floats:
        first, last = before[own], after[own]

        def picked(values: Batch) -> Floats:
            found = np.atleast_2d(values if np.isscalar(values) else backend.to_numpy(values))
            return np.asarray(found[own] if len(found) > 1 else found)

        total = np.zeros_like(last)
        for factor, rest in separated(value, frozenset([field])):
            if field in variables_of(rest):
                whole = parse(substituted("a * b", {"a": factor, "b": rest}))
                fixed = {it: (picked(at.variable(it)),) * 2 for it in whole.variables}
                means = sampled_along(whole, fixed | {field: (first, last)}).means
                total += means.reshape(last.shape) * (last - first)
            elif isinstance(factor, str):
                enthalpy = _antiderivative(factor, field, at.typical(field))
                total += picked(at.coefficient(rest)) * (enthalpy(last) - enthalpy(first))
            else:
                total += factor * picked(at.coefficient(rest)) * (last - first)
        return total

    if not isinstance(capacity, dict):
        return backend.constant(of(capacity, slice(None)))
    found, numbers = np.zeros_like(after), backend.to_numpy(at.entries(capacity))[:, 0]
    for number, entry in enumerate(capacity.values()):
        if (own := numbers == number).any():
            found[own] = of(entry, own)
    return backend.constant(found)
