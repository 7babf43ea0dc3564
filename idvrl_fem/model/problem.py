"""A control problem, complete but not discretized."""

import math
from typing import Any, Self

from pydantic import model_validator

from idvrl_fem.model.checks import check, check_names
from idvrl_fem.model.parts import Noise, Target
from idvrl_fem.model.statement import Statement


class Problem(Statement):
    """Minimise E[∫∫ weight (X − X*)² + ½ ∫∫ Φ²] over feedback laws, from t = 0 to `duration`.

    If `fits_any_mesh`, another mesh is rescaled to this one's size and the actuators and targets
    keep their fractions of the bounding box. Otherwise they keep their coordinates.
    """

    @model_validator(mode="before")
    @classmethod
    def _no_unasked_noise(cls, values: Any) -> Any:
        targets = values.get("targets") if isinstance(values, dict) else None
        listed = targets if isinstance(targets, list | tuple) else [targets]
        given = (dict(it) for it in listed if isinstance(it, dict | Target))
        # Without a task it is a plant to look at, as it is stated.
        is_plant = isinstance(values, dict) and not (
            values.get("actuators") and (targets or cls.is_discrete)
        )
        is_quiet = is_plant or any(it.get("tolerance") for it in given)
        return quiet_by_default(values) if is_quiet else values

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        check_names(self)
        check(self.expanded())
        return self


def quiet_by_default(values: dict[str, Any]) -> dict[str, Any]:
    """No noise, unless its strength is given."""
    noise = values.get("noise", {})
    if isinstance(noise, Noise):
        noise = {key: getattr(noise, key) for key in noise.model_fields_set}
    return values | {"noise": {"rho": math.inf} | noise} if isinstance(noise, dict) else values
