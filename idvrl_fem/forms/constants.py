"""The values of a model's named Constants, which a problem's inputs and parameters give."""

from typing import cast

import numpy as np

from idvrl_fem.discretize.points import named_values
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.forms.system import Setting
from idvrl_fem.model.algebra import FREE, linear_parts
from idvrl_fem.model.formula import parse
from idvrl_fem.model.values import variables_of
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


class Constants:
    """`usual` has their values at t = 0, with the inputs at rest and the ranges at their middles.

    Those that `are_inputs` differ from that by `slopes` times the inputs' distance from `rest`.
    """

    def __init__(self, problem: FormProblem) -> None:
        """The problem's definitions must be put in already."""
        self._formulas, inputs = list(problem.equation.constants.values()), problem.input_rows
        self._rows, values = named_values(problem)
        self.rest, self.usual = (
            values[: len(problem.actuators)],
            self.at(0.0, values[:, None])[:, 0],
        )
        for name in np.array([*problem.equation.constants])[~np.isfinite(self.usual)]:
            raise InputError(f"parameters: {name} is not finite at the start")
        self.varying = np.array([bool(variables_of(it)) for it in self._formulas], dtype=bool)
        named = (variables_of(it) & set(inputs) for it in self._formulas)
        self.follow_inputs = np.array([*map(bool, named)], dtype=bool)
        self.slopes = np.zeros((len(self.usual), len(self.rest)))
        for k, formula in enumerate(self._formulas):
            parts = linear_parts(formula, inputs)
            if set(parts) <= {FREE, *inputs} and not any(map(variables_of, parts.values())):
                for name in set(parts) - {FREE}:
                    self.slopes[k, inputs[name]] = cast(float, parts[name])
        self.are_inputs = self.slopes.any(axis=1)
        step = problem.time_step if problem.equation.has_own_scheme else None
        self.setting = Setting(tuple(self.usual.tolist()), tuple(self.varying.tolist()), step)

    def at(self, t: float, values: Floats) -> Floats:
        """For a batch of the inputs and the ranges."""
        names = {name: values[row] for name, row in self._rows.items()} | {"t": t}
        found = np.empty((len(self._formulas), values.shape[1]))
        for row, formula in zip(found, self._formulas, strict=True):
            row[:] = parse(formula)(names) if isinstance(formula, str) else formula
        return found
