"""Learned places, against searches over exact optima: python -m benchmarks.placement."""

import sys

import numpy as np
from scipy import optimize

import idvrl_fem as iv
from benchmarks.common import RUNS
from benchmarks.feedback_tasks import TASKS
from benchmarks.tables import record
from idvrl_fem.discretize.build import discretize
from idvrl_fem.model.placement import movable_parts_of, moved
from idvrl_fem.optimum.references import references
from idvrl_fem.runtime.threads import one_thread_pool
from idvrl_fem.spaces.skfem_space import SkfemSpace


def wake(actuator: float, sensor: float | None = None) -> iv.Problem:
    """Its x is the published one plus 25."""
    problem = TASKS["wake" if sensor is None else "wake_one_sensor"]
    parts = [part.replace(center=actuator, movable=True) for part in problem.actuators]
    sensors = (
        iv.Sensors() if sensor is None else problem.sensors.replace(points=sensor, movable=True)
    )
    return problem.replace(actuators=parts, sensors=sensors)


def plate(targets: list[iv.Target], rho: float) -> iv.Problem:
    starts = (15, 15), (20, 110), (30, 80)
    return iv.Problem(
        mesh=iv.read_mesh("plate_with_holes"),
        equation=iv.Heat(diffusivity=1500.0),
        duration=1.0,
        time_step=0.05,
        boundaries=[iv.Dirichlet(on="holes")],
        actuators=[iv.Actuator(center=at, width=14.0, movable=True) for at in starts],
        targets=targets,
        noise=iv.Noise(rho=rho),
        training=iv.Training(time_input=True),
    )


SPOTS = ((150, 190), 1.0), ((260, 120), 1.5), ((140, 50), 1.0)
GROUPS = {
    "Ginzburg-Landau wake": [wake(18), wake(28)],
    "the wake, with a sensor": [
        wake(18.9, 31.1),
        wake(28.9, 21.1),
        wake(18.9, 21.1),
        wake(28.9, 31.1),
    ],
    "three spots on a plate with holes": [
        plate([iv.Target(center=at, radius=25, value=it, weight=200) for at, it in SPOTS], 0.01)
    ],
    "one side of that plate": [
        plate([iv.Target(lower=(210, 20), upper=(270, 220), value=1, weight=200)], 0.01)
    ],
}


def searched(problem: iv.Problem, learned: iv.Problem) -> tuple[float, np.ndarray]:
    """Nelder and Mead's method, from the learned places and from the best two of many others."""
    movable, space = movable_parts_of(learned), SkfemSpace(problem.mesh)

    def optimum(flat: np.ndarray) -> float:
        places = [
            it.room.nearest(at)
            for it, at in zip(movable, flat.reshape(len(movable), -1), strict=True)
        ]
        plant = discretize(moved(problem, movable, np.array(places)), space)
        known = references(plant, plant.start.state[:, None])
        return known.sensor_optimal or (
            np.inf if plant.readings.are_sensors else known.optimum.objective
        )

    spread, rng = movable[0].room.spread_out(40), np.random.default_rng(0)
    tried = sorted(
        (rng.choice(spread, len(movable)).ravel() for _ in range(12 * len(movable) ** 2)),
        key=optimum,
    )
    results = []
    for first in (np.concatenate([it.place for it in movable]), *tried[: len(movable) - 1]):
        simplex = first + np.eye(len(first) + 1, len(first), -1) * problem.mesh.extent.max() / 30
        options = {"initial_simplex": simplex, "maxfev": 12 + 25 * len(first)}
        results.append(optimize.minimize(optimum, first, method="Nelder-Mead", options=options))
    best = min(results, key=lambda it: it.fun)
    return best.fun, best.x


def places_of(problem: iv.Problem) -> str:
    return "; ".join(", ".join(f"{x:.4g}" for x in it.place) for it in movable_parts_of(problem))


def row(name: str) -> list[str]:
    runs = [
        iv.train(it, RUNS / f"placement-{name}-{k}", engine="skfem", overwrite=True, verbose=False)
        for k, it in enumerate(GROUPS[name])
    ]
    with one_thread_pool():
        least, places = searched(GROUPS[name][0], runs[0].problem)
    return [
        name,
        " / ".join(map(places_of, GROUPS[name])),
        " / ".join(places_of(it.problem) for it in runs),
        f"{least:,.0f} at " + ", ".join(f"{x:.4g}" for x in places),
        ", ".join(f"{it.summary['objective'] / least - 1:+.1%}" for it in runs),
    ]


if __name__ == "__main__":
    header = ["task", "start", "learned", "best of the search", "excess"]
    record("placement", header, map(row, sys.argv[1:] or GROUPS))
