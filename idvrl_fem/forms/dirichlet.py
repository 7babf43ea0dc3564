"""A model's Dirichlet values, at any time and for any values of its Constants."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from idvrl_fem.forms.expressions import is_affine, terminals_of
from idvrl_fem.forms.library import Condition
from idvrl_fem.forms.model import Model
from idvrl_fem.forms.system import CLOCKS
from idvrl_fem.runtime.arrays import Bools, Floats, Sparse

_CACHED_VALUES = 10_000_000


class DirichletValues:
    """For the present setting of the model's variables. Where conditions meet, the last wins."""

    def __init__(self, model: Model) -> None:
        self._variables = variables = model.variables
        self._usual, self._conditions = variables.usual, model.conditions
        self._evaluators = [it.evaluator(it.value) for it in model.conditions]
        timed, driven = self._holding({variables.t}), self._holding(variables.varying)
        self.is_timed, self._driven = bool(timed), self._rows_of(driven)
        self.changing = self._rows_of(timed + driven)
        self._varying = [k for k, it in enumerate(variables.named) if it in variables.varying]
        self._is_affine = all(is_affine(it.value, variables.varying) for it in driven)
        self.has_fixed_slopes = all(
            is_affine(it.value, variables.varying, {variables.t}) for it in driven
        )
        self._is_driven_in_time = any(it in timed for it in driven)
        kept = lru_cache(_CACHED_VALUES // (1 + int(self._driven.sum())))
        self._at_driven = kept(lambda t, constants: self.at(t, constants)[self._driven])

    def _holding(self, terminals: set[object]) -> list[Condition]:
        return [it for it in self._conditions if terminals_of(it.value) & terminals]

    def _rows_of(self, conditions: list[Condition]) -> Bools:
        rows = np.zeros(len(self._variables.start), dtype=bool)
        for condition in conditions:
            rows[condition.rows] = True
        return rows

    def at(self, t: float, constants: tuple[float, ...] | None = None) -> Floats:
        """With NaN where nothing is held."""
        numbers, values = self._usual.copy(), np.full(len(self._variables.start), np.nan)
        numbers[0] += t
        numbers[CLOCKS:] = numbers[CLOCKS:] if constants is None else constants
        self._variables.set_numbers(numbers)
        for condition, evaluate in zip(self._conditions, self._evaluators, strict=True):
            values[condition.rows] = evaluate()
        return values

    def slopes(self, t: float) -> Sparse:
        """A column for each named Constant."""
        usual = self._usual[CLOCKS:]
        found, base = np.zeros((self._driven.sum(), len(usual))), self._at_driven(t, None)
        for k in self._varying:
            size = max(abs(usual[k]), np.abs(base).max(initial=0)) or 1.0
            moved = usual + size * (np.arange(len(usual)) == k)
            found[:, k] = (self._at_driven(t, tuple(moved)) - base) / size
        into = sparse.eye_array(len(self._driven), format="csr")[:, self._driven]
        return sparse.csr_array(into @ sparse.csr_array(found))

    def change(self, t: float, constants: Floats) -> Floats:
        """From the usual values, for a batch of the Constants' values."""
        t *= self._is_driven_in_time
        if self._is_affine:
            return np.asarray(self.slopes(t) @ (constants - self._usual[CLOCKS:, None]))
        found = np.zeros((len(self._driven), constants.shape[1]))
        each = np.column_stack([self._at_driven(t, tuple(it)) for it in constants.T])
        found[self._driven] = each - self._at_driven(t, None)[:, None]
        return found
