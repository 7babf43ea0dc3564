"""A user's model, as they wrote it and as we need it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from idvrl_fem.forms.library import Condition, Library
from idvrl_fem.forms.variables import Variables
from idvrl_fem.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Script:
    """In the user's own Functions and Constants. The residual is `form` less `load`."""

    library: Library
    form: Any
    load: Floats
    u: Any
    t: Any
    conditions: list[Condition]
    cost: Any
    constants: Mapping[str, Any]


class TimeDifference(NamedTuple):
    """The `terms` of a residual that stand for a time derivative, of the subspaces `parts`.

    `step` is the time step, if those terms have it as a number.
    """

    terms: Any
    parts: list[int]
    step: float | None


@dataclass(frozen=True, eq=False)
class Model:
    """Of first order in time, and written in `variables`.

    If it `has_velocity`, the second subspace holds the time derivative of the user's u. With a
    `difference`, the residual is one step of the user's own scheme.
    """

    variables: Variables
    residual: Any
    load: Floats
    conditions: list[Condition]
    cost: Any = None
    has_velocity: bool = False
    difference: TimeDifference | None = None

    def adopted(self) -> "Model":
        adopt, difference = self.variables.adopt, self.difference
        return replace(
            self,
            residual=adopt(self.residual),
            conditions=[replace(it, value=adopt(it.value)) for it in self.conditions],
            cost=None if self.cost is None else adopt(self.cost),
            difference=difference and difference._replace(terms=adopt(difference.terms)),
        )

    def residual_at(self, step: float | None) -> Any:
        own = self.difference
        if own is None or own.step is None or step is None or step == own.step:
            return self.residual
        return self.residual + (own.step / step - 1) * own.terms


def listed(bcs: Any) -> list[Any]:
    """DOLFINx's may be pairs of a condition and its value."""
    if isinstance(bcs, tuple) and len(bcs) == 2 and hasattr(bcs[1], "ufl_shape"):
        return [bcs]
    return list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
