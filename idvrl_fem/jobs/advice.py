"""What can be said of a problem before it is trained."""

import logging
from dataclasses import replace

import numpy as np

from idvrl_fem.evaluation.reach import best_reach
from idvrl_fem.jobs.schemes import implicit
from idvrl_fem.model.equations import Heat, System
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.text import number
from idvrl_fem.simulation.diagnostics import deepest_dip

_log = logging.getLogger(__name__)
_NOTICEABLE_DIP = 0.05
_LARGEST_SEARCH = 3e7  # Unknowns times steps.


def warn_of_dips(problem: Problem, plant: Plant) -> None:
    equation, settings = problem.equation, problem.training
    if not isinstance(equation, Heat | System) or len(equation.fields) > 1 or settings.lumped:
        return
    if settings.backend == "fem" and (dip := deepest_dip(plant)) > _NOTICEABLE_DIP:
        cure = "Give --lumped" if plant.facts["degree"] == 1 else "Give --degree 1 --lumped"
        _log.warning(
            "the mesh is too coarse for this time step: beside a heated place the field dips, by "
            "%.0f%% of the first step's rise. %s (`lumped = true` in [training]), or refine "
            "the mesh",
            *(100 * dip, cure),
        )


def tell_reach(plant: Plant) -> None:
    """With the hidden ranges at their middles, and each set-point at both its ends."""
    if (
        not any(part.tolerance or part.limit for part in plant.cost.targets)
        and not np.isfinite(plant.drive.bounds).any()
    ):
        return
    if plant.size * plant.steps > _LARGEST_SEARCH:
        _log.info("To see whether the targets can be reached, check it on a coarser mesh.")
        return
    for end in ("least", "greatest") if any(part.seen for part in plant.ranges) else ("least",):
        values = [
            getattr(it, end) if it.seen else (it.least + it.greatest) / 2 for it in plant.ranges
        ]
        ranges = [part.held_at(it) for part, it in zip(plant.ranges, values, strict=True)]
        case = ", ".join(f"{part.name} = {part.least:g}" for part in ranges if part.seen)
        _tell(replace(plant, ranges=ranges), f" with {case}" if case else "")


def _tell(plant: Plant, case: str) -> None:
    reach = best_reach(plant)
    if reach is None and plant.numerics.nonlinear == "auto":
        reach = best_reach(implicit(plant, tell=False))
    if reach is None:
        _log.warning(
            "the plant blows up under steady inputs%s, so only training can tell whether the "
            "targets can be reached",
            case,
        )
        return
    stuck = [
        name
        for name, share in zip(plant.display.actuators, reach.at_bound, strict=True)
        if share > 0.4
    ]
    advice = f"Widen the bounds of {', '.join(stuck)}" if stuck else "Move or add actuators"
    for part, error, excess in zip(plant.cost.targets, reach.errors, reach.excesses, strict=True):
        found = [f"an error of {number(error)}"] * bool(part.weight)
        found += [
            f"the limit passed by {number(excess)}" if excess > 0 else "its limit kept"
        ] * bool(part.limit)
        text = f"the best schedule found within the bounds{case} leaves {' and '.join(found)}"
        if error > (part.tolerance or np.inf) or excess > 0:
            _log.warning(
                "the target '%s' seems out of reach: %s. %s, or allow more time or a wider "
                "tolerance",
                part.name,
                text,
                advice,
            )
        elif part.tolerance or not part.weight:
            _log.info("The target '%s' can be reached: %s.", part.name, text)
        else:
            _log.info("For the target '%s', %s.", part.name, text)
