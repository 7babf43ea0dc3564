"""Checkpoints of format 2, whose learner had no search, under the present learner's keys."""

import torch
from torch import Tensor

from idvrl_fem.policy.weights import group

_PLACEMENT, _REFINE, _POLISH = 0, 2, 3


def from_format_2(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """The policy and its validation are kept. The identified model is found anew."""
    stage, is_fitting = group(old, "stage"), bool(old["place.is_fitting"])
    is_placing = not old.get("placing.finished", True)
    stage["validation"] = stage["judged"]
    if is_fitting:
        stage["reach"] = torch.linalg.norm(stage["spread"], dim=0)
    name = "refine" if is_fitting else "polish"
    number = _PLACEMENT if is_placing else _REFINE if is_fitting else _POLISH
    return old | {
        "progress.stage": torch.tensor(number),
        "runner.batches": old["place.batches"],
        **{f"{name}.{key}": value for key, value in stage.items() if "." not in key},
    }
