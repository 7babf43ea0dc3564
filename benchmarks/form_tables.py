"""The speeds and the results of models in UFL, for either library."""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import idvrl_fem as iv
from benchmarks.common import RUNS, side_by_side
from benchmarks.tables import record
from idvrl_fem.jobs.devices import simulator_on
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.jobs.schemes import scheme_of, watched
from idvrl_fem.rollout.rollouts import idle, roll_out
from idvrl_fem.runtime.threads import one_thread_pool

ROLLOUTS = 50
# A script's variables by name. From those to one rollout by the library's own solver.
Script = dict[str, Any]
PlainLoop = Callable[[Script], Callable[[], None]]


def speed(name: str, given: Script, plain_loop: PlainLoop) -> list[object]:
    simulator = watched(build_plant(given["problem"]), lambda it: simulator_on(it, None), None)
    ours = partial(roll_out, simulator, idle(simulator, ROLLOUTS), 0, range(ROLLOUTS))
    seconds = side_by_side({"ours": ours, "plain": plain_loop(given)}, rounds=5)
    own, plain = (
        1e6 * it / simulator.steps for it in (seconds["ours"] / ROLLOUTS, seconds["plain"])
    )
    facts, scheme = simulator.plant.facts, scheme_of(simulator.plant) or "linear"
    figures = (f"{it:.0f}" for it in (own, plain, plain / own))
    return [name, facts["element"], facts["dofs"], scheme, *figures]


def result(name: str, given: Script) -> list[object]:
    summary = iv.train(given["problem"], RUNS / name, overwrite=True, verbose=False).summary
    figures = (summary[f"{key}objective"] for key in ("uncontrolled_", "", "optimal_"))
    return [name, *("" if it is None else f"{it:.3g}" for it in figures)]


def measure(
    table: str, models: dict[str, Callable[[], Script]], examples: Iterable[str], plain: PlainLoop
) -> None:
    """Those that the command line names, or all."""
    names = [name for name in sys.argv[1:] if name != "--train"]
    if "--train" in sys.argv:
        header = ["example", "no control", "learned", "optimum"]
        record(f"{table}_results", header, (result(it, models[it]()) for it in names or examples))
        return
    header = ["model", "element", "unknowns", "terms", "ours", "plain loop", "ratio"]
    with one_thread_pool():
        record(f"{table}_speed", header, (speed(it, models[it](), plain) for it in names or models))
