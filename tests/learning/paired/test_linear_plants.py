"""The default learner on plants that are unstable, quiet or opaque, against their exact optima."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import idvrl_fem as iv
from benchmarks.feedback_tasks import RUNAWAY_REFERENCE, TASKS
from idvrl_fem.rollout.rollouts import roll_out
from idvrl_fem.simulation.simulator import FieldSimulator
from tests.helpers import QUICK, complaints, rod, simulate, trainer_of

SILENT = iv.Noise(rho=math.inf)


def short(name, **changes):
    return TASKS[name].replace(mesh=iv.box(size=[1.0], points=17), **changes)


def excess(summary):
    return (
        summary["objective"] / (summary["sensor_optimal_objective"] or summary["optimal_objective"])
        - 1
    )


LINEAR = {
    "unstable": lambda: short("unstable_rod"),
    "through a boundary": lambda: short("unstable_boundary", time_step=0.02),
    "quiet": lambda: short("quiet_rod"),
    "silent": lambda: short("quiet_rod", noise=SILENT, duration=1.0),
    "silent and unstable": lambda: short("unstable_rod", noise=SILENT),
    "fast schedule": lambda: short("fast_schedule", duration=1.0),
    "equal actuators": lambda: short("unstable_rod", actuators=[iv.Actuator(formula="x")] * 2),
    "one step": lambda: rod(duration=0.02),
}


@pytest.mark.parametrize("case", LINEAR)
def test_a_linear_task_ends_at_its_optimum(case):
    summary = iv.train(LINEAR[case](), iterations=25, **QUICK).summary
    assert abs(excess(summary)) < 0.01
    assert not complaints(summary)


@pytest.mark.slow
def test_a_plant_that_blows_up_by_itself_is_held():
    summary = iv.train(short("runaway"), iterations=20, rollouts=32, **QUICK).summary
    assert summary["objective"] < 1.05 * RUNAWAY_REFERENCE
    assert (summary["blown_up_rollouts"], summary["uncontrolled_objective"]) == (0, None)
    assert summary["targets"][0]["uncontrolled"] is None


@pytest.mark.slow
def test_memory_holds_an_unstable_plant_by_one_noisy_sensor():
    problem = short("unstable_rod", sensors=iv.Sensors(points=[0.45], noise=0.3))
    with_memory, without = (
        excess(iv.train(problem, policy=policy, iterations=100, **QUICK).summary)
        for policy in ("rnn", "fnn")
    )
    assert with_memory < 0.03
    assert without > 0.1


@pytest.mark.parametrize("sensors", [iv.Sensors(), iv.Sensors(points=[0.5], noise=0.05)])
def test_a_delay_of_thirty_periods(sensors):
    problem = rod(
        equation=iv.Heat(diffusivity=0.2, loss=-0.5),
        duration=2.0,
        boundaries=[],
        actuators=[iv.Actuator(center=0.5, width=0.15)],
        targets=[iv.Target(value=0.0, weight=200.0)],
        sensors=sensors,
        control={"delay": 0.6},
    )
    summary = iv.train(problem, time_input=True, iterations=12, rollouts=32, **QUICK).summary
    assert excess(summary) < 0.03


class Opaque:
    """Has no rho, and shows no noise."""

    def __init__(self, problem):
        inner = simulate(problem.replace(training=iv.Training(engine="skfem")))
        for name in ("steps", "time_step", "gram", "observation_shape", "reset"):
            setattr(self, name, getattr(inner, name))
        self.step = lambda control: inner.step(control)[::2]


def test_a_black_box_need_not_reveal_its_noise():
    problem, options = short("unstable_rod"), {"plots": False, "verbose": False}
    run = iv.train_black_box(Opaque(problem), time_input=True, iterations=25, **options)
    optimum = iv.optimal_controller(problem, engine="skfem").objective
    assert run.summary["objective"] == pytest.approx(optimum, rel=0.02)
    with pytest.raises(iv.InputError, match="reveals it"):
        iv.train_black_box(Opaque(problem), update="kl", **options)


def test_ones_own_network_holds_an_unstable_plant():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Flatten(), nn.Linear(8, 2))
    problem = short("unstable_rod", time_step=0.02, sensors=iv.Sensors(lattice=8))
    summary = iv.train(problem, network=network, time_input=False, iterations=20, **QUICK).summary
    assert excess(summary) < 0.1


def test_training_stops_by_itself_and_a_given_number_runs_in_full():
    problem = rod(training=iv.Training(rollouts=16, time_input=True))
    run = iv.train(problem, "run", **QUICK)
    done = len(run.history)
    assert done < 200
    assert excess(run.summary) < 0.005
    assert iv.train(problem, "run", resume=True, **QUICK).summary["iterations"] == done
    longer = iv.train(problem, "run", resume=True, iterations=done + 45, **QUICK)
    assert len(longer.history) == done + 45


@pytest.mark.parametrize("poison", [np.nan, 1e25])
def test_a_rollout_that_always_blows_up_does_not_spoil_learning(poison, monkeypatch):
    step = FieldSimulator.step

    def faulty(simulator, control):
        simulator.integrator.state[:, 3] = poison
        return step(simulator, control)

    with monkeypatch.context() as patch:
        patch.setattr(FieldSimulator, "step", faulty)
        trainer = trainer_of(rod(), time_input=True, rollouts=32)
        for _ in range(60):
            trainer.step()
    trainer.conclude()
    trainer.driver.exploration = None
    batches = (roll_out(trainer.simulator, trainer.driver, seed, range(32)) for seed in range(30))
    objective = np.mean([batch.objectives for batch in batches])
    assert objective == pytest.approx(iv.optimal_controller(rod()).objective, rel=0.02)


@settings(max_examples=4, deadline=None)
@given(st.integers(-15, 5), st.integers(0, 4), st.sampled_from([1.0, 1e3, math.inf]))
def test_any_rod_ends_at_its_optimum(loss, magnitude, rho):
    problem = rod(
        equation=iv.Heat(diffusivity=0.5, loss=loss),
        start=iv.Start(value="x", noise=0.3),
        noise=iv.Noise(rho=rho),
        targets=[iv.Target(lower=0.3, upper=0.9, value="t", weight=10**magnitude)],
    )
    summary = iv.train(problem, iterations=25, rollouts=32, **QUICK).summary
    assert abs(excess(summary)) < 0.02
