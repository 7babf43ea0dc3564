"""The evidence that stands in for an exact optimum."""

import numpy as np
import pytest
from scipy import optimize

import idvrl_fem as iv
from idvrl_fem.evaluation.rollouts import mean_and_error, mean_over_ranges
from idvrl_fem.evaluation.schedule import best_schedule
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.rollout.rollouts import roll_out
from tests.helpers import QUICK, QUIET, rod, simulate, trainer_of
from tests.learning.paired import systems


def warned(summary, words):
    return any(words in it for it in summary["warnings"])


def test_the_schedule_is_optimised_even_from_a_poor_policy():
    """Against SciPy's minimum over all steps' controls, on a plant with no noise."""
    heater = iv.Actuator(center=0.5, width=0.2, min=0, max=40)
    problem = rod(
        equation=iv.Heat(diffusivity=0.5, heating="-8 * u^3"),
        actuators=[heater],
        noise=iv.Noise(rho=np.inf),
    )
    trainer = trainer_of(problem, precision="float64")
    simulator = trainer.simulator

    def with_slopes(controls):
        tried = controls + 1e-5 * np.eye(21, 20, -1)
        found = roll_out(simulator, lambda k, _: tried[:, k, None], 0, range(21)).objectives
        return found[0], (found[1:] - found[0]) / 1e-5

    exact = optimize.minimize(with_slopes, np.ones(20), jac=True, bounds=[(0, 40)] * 20).fun
    with np.errstate(all="ignore"):
        schedule = best_schedule(simulator, trainer.policy, trainer.settings, [], 8, np.inf)
    found = roll_out(simulator, make_pass(schedule, simulator, 2, False), 0, range(2)).objectives
    assert found[0] == pytest.approx(exact, rel=0.01)


def test_the_schedule_knows_the_set_point_and_nothing_else():
    problem = rod(
        parameters={"wanted": {"min": 0.5, "max": 2.0, "seen": True}},
        targets=[iv.Target(lower=0.4, upper=0.6, value="wanted", weight=2000.0)],
        training=iv.Training(engine="skfem", time_input=True, rollouts=16),
    )
    simulator, settings = simulate(problem), problem.training.part(LearnerSettings)
    first = simulator.observation_shape[1]
    with np.errstate(all="ignore"):
        schedule = best_schedule(
            simulator, trainer_of(problem).policy, settings, [first], 8, np.inf
        )
    done = roll_out(simulator, make_pass(schedule, simulator, 64, False), 0, range(64))
    wanted = simulator.values()[2]
    for controls in done.controls[::5, :, 0]:
        np.testing.assert_allclose(
            np.polyval(np.polyfit(wanted, controls, 1), wanted), controls, 1e-3
        )
    exact = iv.train(rod(), iterations=0, **QUICK).summary["schedule_objective"]
    held = simulator.drawing_from([simulator.plant.ranges[0].held_at(1.0)])
    found = roll_out(held, make_pass(schedule, held, 2000, False), 0, range(2000)).objectives
    assert found.mean() == pytest.approx(exact, rel=0.03)


def test_a_run_says_when_the_time_would_pay_and_when_it_ends_above_its_schedule():
    """Only the end counts, and nothing but a clock can tell when that is."""

    def move(step, x, u):
        return np.column_stack([0.5 * x[:, 0] + u[:, 0] - (step > 15), 0 * x[:, 1]])

    system = systems.System(move, lambda x: 10 * x[:, 0] ** 2, [0.0, 0.0], 20, 0.1, 0.1, 0.01)
    options = {"rollouts": 16, "iterations": 30, "policy": "linear"} | QUIET
    without, seeing = (iv.train_black_box(system, time_input=it, **options) for it in (False, True))
    assert warned(without.summary, "a policy that sees the time would do better")
    assert warned(without.summary, "ends above its schedule")
    assert without.summary["richer"]["objective"] == pytest.approx(
        seeing.summary["objective"], 0.05
    )
    assert not seeing.summary["warnings"]
    assert seeing.summary["richer"] is None


def test_a_run_says_when_a_memory_would_pay():
    """A mass on a spring can be damped only by its speed, which no one reading tells."""
    turn = np.array([[0.98, -0.2], [0.2, 0.98]])
    system = systems.linear(lambda _: turn, lambda _: np.array([[0.0, 0.2]]), noise=0.2)
    whole, system.observation_shape, system.shows_state = (system.reset, system.step), (1,), False
    system.reset = lambda *it: whole[0](*it)[:, :1]
    system.step = lambda control: (lambda seen, cost: (seen[:, :1], cost))(*whole[1](control))
    options = {"time_input": True, "iterations": 30, "rollouts": 32} | QUIET
    summary = iv.train_black_box(system, **options).summary
    assert warned(summary, "a policy that has a memory would do better")
    assert not warned(summary, "sees the time")


def test_many_readings_do_not_show_the_state_if_they_are_noisy():
    exact, noisy = (rod(sensors=iv.Sensors(lattice=40, noise=it)) for it in (0.0, 0.5))
    assert (simulate(exact).shows_state, simulate(noisy).shows_state) == (True, False)
    delayed = noisy.replace(control={"delay": 0.04})
    assert trainer_of(delayed, policy="rnn").policy.linear.remembered


def test_the_luck_of_the_ranges_is_taken_out_with_an_honest_error():
    rng, misses, gains = np.random.default_rng(0), [], []
    for _ in range(200):
        levels = rng.random((2, 200))
        values = np.exp(3 * levels[0]) * levels[1] + 0.3 * rng.normal(size=200)
        mean, error = mean_over_ranges(values, levels)
        misses.append((mean - np.expm1(3) / 6) / error)
        gains.append(mean_and_error(values)[1] / error)
    assert abs(np.mean(misses)) < 0.25
    assert np.std(misses) == pytest.approx(1, abs=0.15)
    assert min(gains) > 5


def test_a_wide_range_leaves_an_error_of_under_one_percent():
    problem = rod(
        parameters={"level": {"min": 0.0, "max": 20.0}},
        start=iv.Start(value="level"),
        targets=[iv.Target(value=0.0, weight=20.0)],
    )
    summary = iv.train(problem, iterations=0, time_input=True, **QUICK).summary
    levels = np.polynomial.legendre.leggauss(2)[0] * 10 + 10
    each = (problem.replace(parameters={"level": it}) for it in levels.tolist())
    exact = np.mean([iv.train(it, iterations=0, **QUICK).summary["objective"] for it in each])
    assert summary["objective_stderr"] < 0.01 * summary["objective"]
    assert summary["objective"] == pytest.approx(exact, rel=0.01)
