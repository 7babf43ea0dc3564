"""How the result varies over the parameters' ranges."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from idvrl_fem.evaluation.performance import Performance
from idvrl_fem.rollout.rollouts import Controller, roll_out
from idvrl_fem.rollout.statistics import mean_objective
from idvrl_fem.simulation.simulator import FieldSimulator

_LEVELS, _MOST_SWEPT, _MOST_AT_CORNERS = 5, 8, 4


def over_the_ranges(
    simulator: FieldSimulator, policy: Controller, loops: Controller | None, seed: int, batch: int
) -> dict[str, Any]:
    """`sweeps` hold one range and draw the others, and `corners` hold all at their ends.

    No controller is within a tolerance just after a jump, so `without_jumps` tells of those.
    """
    ranges = simulator.plant.ranges
    wide = [part for part in ranges if part.least < part.greatest]

    def case(values: dict[str, float], may_jump: bool = True) -> dict[str, Any]:
        held = [it.held_at(values[it.name]) if it.name in values else it for it in ranges]
        held = [replace(it, jumps=it.jumps * may_jump) for it in held]
        performance, varied = Performance(simulator, held), simulator.drawing_from(held)
        done = roll_out(varied.watched_by(performance), policy, seed, range(batch))
        baseline = loops and mean_objective(roll_out(varied, loops, seed, range(batch)).costs)
        performance.keep(np.isfinite(done.objectives))
        keys = ("name", "desired", "achieved", "final_error", "met", "judged_error", "broken")
        targets = [{key: it[key] for key in keys if key in it} for it in performance.targets()]
        return {
            "values": values,
            "objective": mean_objective(done.costs),
            "pi_objective": baseline,
            "targets": targets,
        }

    ends = [[(part.name, part.least), (part.name, part.greatest)] for part in wide]
    return {
        "sweeps": [
            [
                case({part.name: it})
                for it in np.linspace(part.least, part.greatest, _LEVELS).tolist()
            ]
            for part in wide[:_MOST_SWEPT]
        ],
        "corners": [case(dict(it)) for it in itertools.product(*ends)]
        if 0 < len(wide) <= _MOST_AT_CORNERS
        else [],
        "without_jumps": case({}, may_jump=False) if any(it.jumps for it in wide) else None,
    }
