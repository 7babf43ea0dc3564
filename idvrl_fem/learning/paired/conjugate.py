"""Conjugate gradients for unknowns that form a matrix."""

from collections.abc import Callable

from scipy.sparse.linalg import LinearOperator, cg

from idvrl_fem.runtime.arrays import Floats

Linear = Callable[[Floats], Floats]


def conjugate_gradients(product: Linear, precondition: Linear, right: Floats, most: int) -> Floats:
    """At most so many steps from zero."""

    def flat(function: Linear) -> LinearOperator:
        shape = (right.size, right.size)
        return LinearOperator(
            shape, lambda x: function(x.reshape(right.shape)).ravel(), dtype=float
        )

    solution: Floats = cg(
        flat(product), right.ravel(), rtol=1e-8, maxiter=most, M=flat(precondition)
    )[0]
    return solution.reshape(right.shape)
