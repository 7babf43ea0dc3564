"""Measure a policy on fresh rollouts, and record a sample of them for pictures."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import padded
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator
from idvrl_fem.learning.rollouts import (
    Controller,
    Rollouts,
    constant,
    estimate,
    roll_out,
    seed_for,
    to_numpy,
)
from idvrl_fem.learning.trainer import make_pass
from idvrl_fem.simulation.optimum import QUICK_BUDGET, solve_riccati, why_unknown
from idvrl_fem.simulation.pointwise import state_at_nodes
from idvrl_fem.simulation.simulator import FieldSimulator

_log = logging.getLogger(__name__)
_MOST_ROLLOUTS = 20_000
_TRIALS = 200
_FILM_VALUES = 3_000_000


def _idle(simulator: Simulator, rollouts: int) -> Controller:
    return constant(np.zeros((rollouts, len(simulator.gram))))


@np.errstate(all="ignore")
def measure(simulator: Simulator, policy: Policy, seed: int, batch: int) -> dict[str, Any]:
    """The figures of `summary.json` that come from rollouts. Both cases share their noise."""
    seed, batch = seed_for(seed, "evaluate"), batch + batch % 2
    controller, idle = make_pass(policy, simulator, batch, keep=False), _idle(simulator, batch)
    cost = simulator.system.cost if isinstance(simulator, FieldSimulator) else None
    reached = []

    def run_controlled(rollouts: range) -> Rollouts:
        done = roll_out(simulator, controller, seed, rollouts)
        if isinstance(simulator, FieldSimulator) and cost is not None:
            system = simulator.system
            values = dict(
                zip(system.unknowns.fields, system.nodal_values(simulator.states()), strict=True)
            )
            means = np.array([part.mean(values[part.field][part.nodes]) for part in cost.targets])
            reached.append(means[:, np.isfinite(done.objectives)])
        return done

    controlled = estimate(run_controlled, batch, _MOST_ROLLOUTS)
    free = estimate(lambda rollouts: roll_out(simulator, idle, seed, rollouts), batch, 1000)
    for case, outcome in (("controlled", controlled), ("uncontrolled", free)):
        if outcome.blown_up:
            _log.warning(
                "%d of %d %s rollouts blew up or were paired with one that did, and are left out "
                "of their objective",
                *(outcome.blown_up, outcome.rollouts, case),
            )
    figures: dict[str, Any] = {
        "objective": controlled.objective,
        "objective_stderr": controlled.stderr,
        "state_cost": controlled.state_cost,
        "uncontrolled_objective": free.objective,
        "optimal_objective": None,
        "evaluation_rollouts": controlled.rollouts,
        "blown_up_rollouts": controlled.blown_up,
        "targets": [],
    }
    if isinstance(simulator, FieldSimulator) and cost is not None:
        if not why_unknown(simulator.system, QUICK_BUDGET):
            figures["optimal_objective"] = solve_riccati(
                simulator.system, simulator.starts
            ).objective
        end = simulator.steps * simulator.time_step
        figures["targets"] = [
            {
                "name": part.name,
                "desired": float(f"{part.mean(part.desired(end)):.12g}"),
                "achieved": float(means.mean()) if means.size else math.nan,
            }
            for part, means in zip(cost.targets, np.hstack(reached), strict=True)
        ]
    return figures


@dataclass(frozen=True)
class Sample:
    """The first axis is (controlled, uncontrolled).

    `fields` is shaped (2, times, fields, nodes) and `shown` (2, times, nodes), for one rollout.
    `finals` is shaped (2, fields, nodes, trials), with 200 independent trials in 1D.
    """

    times: Floats
    fields: Floats
    shown: Floats
    finals: Floats
    controls: Floats


@np.errstate(all="ignore")
def record_sample(simulator: FieldSimulator, policy: Policy, seed: int) -> Sample:
    system, steps = simulator.system, simulator.steps
    is_line = system.problem.mesh.dimension == 1
    trials = _TRIALS if is_line else 2
    most = min(400 if is_line else 50, max(4, _FILM_VALUES // len(system.unknowns.fixed)))
    kept = np.unique(np.linspace(0, steps, min(steps, most) + 1).round().astype(int))
    films, finals, controls = [], [], []
    for controller in (make_pass(policy, simulator, trials, keep=False), _idle(simulator, trials)):
        observation = simulator.reset(seed_for(seed, "sample"), range(trials), paired=False)
        film = [simulator.states()[:, 0]]
        for step in range(steps):
            control = np.array(to_numpy(controller(step, observation)), dtype=float)
            observation = simulator.step(simulator.backend.constant(control))[0]
            controls.append(control[0])
            if step + 1 in kept:
                film.append(simulator.states()[:, 0].copy())
        films.append(np.column_stack(film))
        finals.append(system.nodal_values(simulator.states()))

    times, host = kept * simulator.time_step, Host(np.float64)
    at, batch = (
        state_at_nodes(system.space, system.unknowns, host),
        host.zeros(system.unknowns.count, padded(len(kept))),
    )
    shown = []
    for states in films:
        batch[:, : len(kept)] = states
        values = system.problem.equation.shown(at.move_to(batch, times[-1]))
        shown.append(np.array(values[:, : len(kept)].T, dtype=np.float32))
    fields = np.array(
        [system.nodal_values(states).transpose(2, 0, 1) for states in films], np.float32
    )
    return Sample(times, fields, np.array(shown), np.array(finals), np.array(controls[:steps]))
