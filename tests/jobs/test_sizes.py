"""Long tasks and many parts."""

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.discretize import shapes
from idvrl_fem.discretize.size import check_size
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.jobs.settling import window_for
from idvrl_fem.runtime import limits
from tests.helpers import QUICK, ROOT, complaints, python, rod, simulate


def regulator(steps, loss=1.0, **more):
    plant = {"equation": iv.Heat(diffusivity=0.2, loss=loss), "boundaries": []}
    return rod(duration=0.05 * steps, time_step=0.05, **(plant | more))


@pytest.mark.parametrize("loss", [1.0, 0.25, -0.5])
def test_the_window_is_so_many_time_constants(loss):
    problem = regulator(100_000, loss)
    assert window_for(problem, build_plant(problem)) * 0.05 * abs(loss) == pytest.approx(
        26, rel=0.1
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"loss": 0.0},
        {"training": iv.Training(engine="skfem", time_input=True)},
        {"training": iv.Training(engine="skfem", coarsen="off")},
        {"targets": [iv.Target(value="t")]},
    ],
)
def test_a_task_that_does_not_repeat_itself_is_learned_whole(changes):
    problem = regulator(2000, **changes)
    assert window_for(problem, build_plant(problem)) is None


LONG_RUN = """
import resource, sys, idvrl_fem as iv
from tests.jobs.test_sizes import QUICK, regulator
iv.train(regulator(int(sys.argv[1])), sys.argv[1], iterations=8, **QUICK)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.slow
def test_memory_barely_grows_with_the_steps_of_a_regulator():
    pytest.importorskip("resource")
    short, long = (
        int(python("-c", LONG_RUN, it, PYTHONPATH=str(ROOT)).stdout) for it in (400, 4000)
    )
    assert long < 1.3 * short
    summary = iv.Run("4000").summary
    assert summary["objective"] == pytest.approx(summary["optimal_objective"], rel=0.005)
    assert not any("learned on the first" in it for it in complaints(summary))


def test_the_estimate_counts_what_is_needed_and_no_more(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 10**9)
    plate = rod(
        mesh=iv.box(size=[1.0, 1.0], points=150),
        actuators=[iv.Actuator(formula=1)],
        targets=[iv.Target(value=1.0)],
        sensors=iv.Sensors(points=[(0.5, 0.5)]),
        duration=0.04,
    )
    check_size(plate, 16)
    check_size(regulator(30_000), 32)
    for key in ("actuators", "targets"):
        with pytest.raises(iv.InputError, match=f"1,000 {key}"):
            check_size(plate.replace(**{key: getattr(plate, key) * 1000}), 16)
    long = regulator(20_000, targets=[iv.Target(value="t")])
    with pytest.raises(iv.InputError, match="memory"):
        iv.train(long, **QUICK)
    assert iv.make_env(long.replace(actuators=[iv.Actuator(formula=1, min=0, max=1)])).reset()


def test_many_sensors_with_a_radius_go_over_the_mesh_once():
    points = np.random.default_rng(0).uniform(0.1, 0.9, (40, 2))
    problem = rod(
        mesh=iv.box(size=[1.0, 1.0], points=20),
        actuators=[iv.Actuator(formula=1)],
        targets=[iv.Target(value=1.0)],
        boundaries=[],
        start=iv.Start(value="x + 2 * y"),
        sensors=iv.Sensors(points=points.tolist(), radius=0.05),
    )
    before = shapes._boxes.cache_info().misses
    readings = simulate(problem).reset(0, range(1))
    np.testing.assert_allclose(readings[0, 0], points @ [1, 2], atol=1e-3)
    assert shapes._boxes.cache_info().misses == before + 1
