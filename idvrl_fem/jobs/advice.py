"""What can be said of a problem before it is trained."""

from dataclasses import replace
from functools import partial

import numpy as np

from idvrl_fem.evaluation.discrepancy import is_stable
from idvrl_fem.evaluation.reach import Reach, best_reach
from idvrl_fem.evaluation.rollouts import IDLE, Case
from idvrl_fem.jobs.controllers import replay
from idvrl_fem.jobs.devices import simulator_on
from idvrl_fem.jobs.optimal import OptimalController, case_of
from idvrl_fem.jobs.resolution import resolution
from idvrl_fem.jobs.schemes import watched
from idvrl_fem.model.problem import Problem
from idvrl_fem.optimum.references import references
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting.summary_text import resolution_text
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number

_log = Log(__name__)
_LARGEST_SEARCH = 3e7  # Unknowns times steps.


def advise(problem: Problem, plant: Plant) -> None:
    """The step and the mesh are tried under the best controller that is known without training."""
    if plant.size * plant.steps > _LARGEST_SEARCH:
        _log.info("To see its errors, and what the targets allow, check it on a coarser mesh.")
        return
    has_task = bool(problem.actuators and problem.has_cost)
    simulator = watched(plant, partial(simulator_on, gpu=None), None if has_task else IDLE)
    plant, case, under = simulator.plant, IDLE, "with no control, " * has_task
    if has_task and (law := references(plant, simulator.starts).optimum):
        case, under = case_of(OptimalController(plant, law), plant), "under the optimal feedback, "
    elif has_task and (planned := _best_schedule(plant)) and is_stable(simulator, planned):
        case, under = planned, "under the best schedule found, "
    if text := resolution_text(resolution(problem, simulator, case, 0, under=under)):
        _log.info("%s", text)


def _best_schedule(plant: Plant) -> Case | None:
    """With the hidden ranges at their middles, and each set-point at both its ends."""
    if not plant.cost.targets or plant.cost.has_formulas:
        return None
    schedule = None
    for end in ("least", "greatest") if any(part.seen for part in plant.ranges) else ("least",):
        values = [
            getattr(it, end) if it.seen else (it.least + it.greatest) / 2 for it in plant.ranges
        ]
        ranges = [part.held_at(it) for part, it in zip(plant.ranges, values, strict=True)]
        case = ", ".join(f"{part.name} = {part.least:g}" for part in ranges if part.seen)
        reach = best_reach(replace(plant, ranges=ranges))
        schedule = replay(reach.schedule[:, None]) if reach else schedule
        has_aims = any(part.tolerance or part.limit for part in plant.cost.targets)
        if has_aims or np.isfinite(plant.drive.bounds).any():
            _tell(plant, reach, f" with {case}" if case else "")
    return schedule


def _tell(plant: Plant, reach: Reach | None, case: str) -> None:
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
