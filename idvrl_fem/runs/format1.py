"""Format 1 stored a Firedrake user's matrix beside a heat equation that had no diffusion."""

from typing import Any

import numpy as np

from idvrl_fem.forms.problem import FormEquation
from idvrl_fem.runtime.arrays import Arrays

SYSTEM = "assembled."


def form_description(old: dict[str, Any]) -> dict[str, Any]:
    fields = dict.fromkeys(("names", "with_rate", "driven", "drawn"), ("u",))
    element, source = f"P{old['training']['degree']}", old["equation"]["heating"]
    equation = FormEquation(element=element, extra_source=source, **fields)
    actuators = [it | {"formula": None, "function": k} for k, it in enumerate(old["actuators"])]
    return old | {"equation": equation.to_data(), "actuators": actuators}


def form_system(old: Arrays) -> Arrays:
    held = np.full(len(old["load"]), np.nan)
    held[old["fixed_nodes"]] = old["fixed_values"]
    start = np.where(np.isnan(held), old["start"], held)
    return old | {"held": held, "start": start, "profiles": old["actuators"]}
