"""The matrix of Newton's method: the plant's own factor, or else one for each rollout."""

from functools import cached_property

import numpy as np

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.own_factors import OwnFactors, colour_columns
from idvrl_fem.plant.parts import AddTerms, StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Ints

_MOST_WORTH = 40.0


class Jacobians:
    def __init__(self, plant: Plant, host: Host, add: AddTerms) -> None:
        assert plant.dynamics.terms is not None
        self._plant, self._terms, self._host, self._add = plant, plant.dynamics.terms, host, add
        self._shared, self.are_own = plant.solver.on(host), False

    def solve(self, right: Batch, out: Batch) -> None:
        if self.are_own:
            self._own[0].solve(right, out)
            return
        if self._plant.solver.factors is None:
            out[:] = 0  # An iterative solver's first guess.
        self._shared(right, out)

    @property
    def worth(self) -> float:
        """The iterations that take as long as new factors, and a few iterations with those."""
        shared, own, renewal = self._work
        return min(_MOST_WORTH, (renewal + 3 * own) / (own if self.are_own else shared))

    @cached_property
    def _work(self) -> tuple[float, float, float]:
        """Multiplications are counted, so that a run does not depend on a clock."""
        size, factors = self._plant.size, self._plant.solver.factors
        solve = factors.entries if factors else 50 * self._plant.step_matrix.nnz
        evaluation = 12 * self._terms.pattern.nnz + 20 * size
        own = evaluation + 5 * solve  # Those factors do not fit in the cache.
        renewal = len(self._colours) * evaluation + solve**2 / size / 2
        return evaluation + solve, own, renewal

    @cached_property
    def _colours(self) -> list[tuple[Ints, Ints, Ints]]:
        """For each colour its columns, and the rows and columns of its entries."""
        entries = self._terms.pattern.tocoo()
        colours = colour_columns(entries)[entries.col]
        of_each = (colours == colour for colour in np.unique(colours))
        return [(np.unique(entries.col[it]), entries.row[it], entries.col[it]) for it in of_each]

    @cached_property
    def _own(self) -> tuple[OwnFactors, list[Ints]]:
        factors = OwnFactors(self._plant.step_matrix, self._terms.pattern, self._host)
        return factors, [factors.slots(rows, columns) for _, rows, columns in self._colours]

    def renew(self, y: Batch, step: Batch, context: StepContext, share: float = 1e-7) -> None:
        """Give each rollout the factor of its own Jacobian, which finite differences find.

        They are this `share` of the field. At a kink, they are taken on the side of `step`.
        """
        (factors, slots), fields = self._own, self._plant.dynamics.fields
        perturbed, plain, change = (self._host.zeros(*y.shape) for _ in range(3))
        sizes = np.abs(y) + 1e-3 * np.nan_to_num(np.abs(step), posinf=0)
        perturbations = np.array(
            [sizes[fields == k].max(axis=0, initial=0) for k in range(fields.max() + 1)]
        )
        perturbations = np.where(perturbations > 0, share * perturbations, 1e-9)[fields]
        perturbations = np.where(step < 0, -perturbations, perturbations)
        factors.start_over(y.shape[1])
        self._add(y, context, plain)
        for (own, rows, columns), places in zip(self._colours, slots, strict=True):
            perturbed[:] = y
            perturbed[own] += perturbations[own]
            np.negative(plain, out=change)
            self._add(perturbed, context, change)
            factors.values[places] -= change[rows] / perturbations[columns]
        factors.factor()
        self.are_own = True
