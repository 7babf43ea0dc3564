"""Set-points, uncertain plants, timing, sensors, and what a controller is compared with."""

import copy
from functools import partial

import numpy as np
import pytest
from scipy import stats

import idvrl_fem as iv
from idvrl_fem import Actuator, Heat, Target
from idvrl_fem.evaluation import pi_tuning
from idvrl_fem.jobs import finishing
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.learning.trainer import make_trainer
from idvrl_fem.plant.horizon import prolonged
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.rollout.rollouts import roll_out
from idvrl_fem.runtime import progress
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.simulation.simulator import FieldSimulator
from tests.helpers import QUICK, film, idvrl, rod, settings_for, simulate, simulator_of

CUP = iv.box(size=[1.0], points=3)


def test_ranges_are_drawn_evenly_and_enter_every_formula():
    ranges = {name: {"min": 1, "max": 2} for name in ("c", "k", "leak", "first", "wall")}
    parts = {
        "equation": Heat(capacity="c", conductivity="k / 10", loss="leak", heating="two * leak"),
        "boundaries": [iv.Dirichlet(on="xmin", value="wall"), iv.Robin(on="xmax", transfer="k")],
        "start": iv.Start(value="first * x"),
        "noise": iv.Noise(rho=np.inf),
        "training": settings_for("skfem", nonlinear="implicit"),
    }
    simulator = simulate(rod(parameters=ranges | {"two": 2}, **parts))
    frames, drawn = film(simulator, 2000, every=10), simulator.values()[2:]
    assert all(stats.kstest(row, "uniform", (1, 1)).pvalue > 0.001 for row in drawn)
    assert np.abs(np.corrcoef(drawn) - np.eye(5)).max() < 0.1
    for column in (0, 7):
        fixed = dict(zip(ranges, drawn[:, column], strict=True)) | {"two": 2}
        alone = film(simulate(rod(parameters=fixed, **parts)), every=10)
        np.testing.assert_allclose(frames[..., column], alone[..., 0], atol=2e-4)


def test_a_set_point_is_read_and_jumps_alike_in_a_pair():
    wanted = {"min": 3, "max": 5, "seen": True, "jumps": 2}
    problem = rod(
        parameters={"wanted": wanted, "hidden": {"min": 0, "max": 1}},
        targets=[Target(value="wanted")],
        noise={"rho": np.inf},
    )
    simulator = simulate(problem)
    seen, costs = [simulator.reset(0, range(200))[:, 1, 0].copy()], []
    for _ in range(simulator.steps):
        observation, _, cost = simulator.step(np.zeros((200, 2)))
        seen, costs = [*seen, observation[:, 1, 0].copy()], [*costs, cost.copy()]
    assert simulator.observation_shape == (2, 64)
    np.testing.assert_allclose(costs, 0.02 * np.square(seen[:-1]), rtol=1e-5)
    np.testing.assert_array_equal(np.array(seen)[:, ::2], np.array(seen)[:, 1::2])
    assert np.count_nonzero(np.diff(seen, axis=0), axis=0).mean() == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("delay", [0.0, 0.3, 0.25])
def test_a_command_passes_its_delay_and_lag(delay):
    """u' = what acts, after a step of the command."""
    control = iv.Control(period=0.2, delay=delay, lag=0.4)
    simulator = simulator_of(CUP, Heat(), 2.0, 0.1, settings_for("fd"), control=control)
    late = (np.linspace(0, 2, 11) - delay).clip(min=0)
    exact = 3 * (late - 0.4 * (1 - np.exp(-late / 0.4)))
    np.testing.assert_allclose(
        film(simulator, control=3.0, every=1)[:, 0, 0, 0],
        exact,
        atol=1e-9 if delay != 0.25 else 0.01,
    )


def test_a_rate_is_limited_also_in_a_copied_environment():
    actuator = Actuator(formula=1.0, min=-9.0, max=9.0, max_rate=10.0)
    problem = rod(
        mesh=CUP,
        boundaries=[],
        actuators=[actuator],
        noise={"rho": np.inf},
        control={"period": 0.1},
    )
    env = iv.make_env(problem)
    env.reset(seed=0)
    env.step([1.0])
    env = copy.deepcopy(env)
    assert [env.step([1.0])[0][0] for _ in range(3)] == pytest.approx([0.3, 0.6, 1.0], rel=1e-5)


def test_sensors_average_and_have_a_bias():
    sensors = iv.Sensors(points=[(1, 0.5)], radius=0.4, boundaries="ymax", bias=[0.5, "drift"])
    simulator = simulator_of(
        *(iv.box(size=[2.0, 1.0], points=5), Heat(), 1.0, 1.0, settings_for("skfem", degree=2)),
        start=iv.Start(value="x^2"),
        sensors=sensors,
        parameters={"drift": {"min": -1, "max": 1}},
    )
    readings = simulator.reset(0, range(6))[:, 0]
    np.testing.assert_allclose(readings[:, 0], 1 + 0.4**2 / 4 + 0.5, rtol=1e-3)
    np.testing.assert_allclose(readings[:, 1], 4 / 3 + simulator.values()[1], rtol=1e-9)


@pytest.mark.parametrize("sensors", [iv.Sensors(), iv.Sensors(points=[0.35, 0.6], noise=0.05)])
def test_with_timing_an_unstable_plant_ends_near_its_optimum(sensors):
    problem = rod(
        equation=Heat(diffusivity=0.1, loss=-4.0),
        duration=1.5,
        time_step=0.025,
        control=iv.Control(period=0.05, delay=0.075, lag=0.1),
        targets=[Target(value=0.0, weight=100.0)],
        sensors=sensors,
        training=iv.Training(time_input=True),
    )
    summary = iv.train(problem, iterations=19, **QUICK).summary
    best = summary["sensor_optimal_objective"] or summary["optimal_objective"]
    assert summary["objective"] == pytest.approx(best, rel=0.03)
    assert best > 1.5 * iv.optimal_controller(problem.replace(control={}), engine="skfem").objective


@pytest.mark.slow
def test_one_regulator_serves_every_set_point_and_plant_for_any_time():
    problem = rod(
        mesh=iv.box(size=[1.0], points=9),
        parameters={"leak": {"min": 0.5, "max": 2.0}, "wanted": {"min": 1, "max": 3, "seen": True}},
        equation=Heat(diffusivity=0.5, loss="leak"),
        boundaries=[],
        duration=3.0,
        time_step=0.1,
        actuators=[Actuator(center=0.2, width=0.15, min=0.0, max=40.0)],
        targets=[Target(lower=0.6, upper=0.8, measure="mean", value="wanted", tolerance=0.03)],
        sensors=iv.Sensors(points=[0.7], noise=0.005),
        control=iv.Control(delay=0.1),
        training=iv.Training(),
    )
    run = iv.train(problem, "run", iterations=20, engine="skfem", verbose=False)
    summary = run.summary
    assert summary["objective"] < summary["pi_objective"] < summary["schedule_objective"]
    assert (len(summary["corners"]), len(summary["sweeps"])) == (4, 2)
    assert "PI loops" in (run.path / "report.html").read_text("utf-8")
    for leak, wanted in ((0.5, 1), (2, 3)):
        options = f"--set leak={leak} --set wanted={wanted} --duration 30 --out long --overwrite"
        assert (
            idvrl("evaluate", "run", "--no-plots", "--engine=skfem", *options.split()).exit_code
            == 0
        )
        assert iv.Run("long").summary["targets"][0]["achieved"] == pytest.approx(wanted, rel=0.03)

    policy = iv.load_policy(run)
    low, high = policy(np.full((2, 9), 1.0), wanted=[1.0, 3.0])[0]
    assert low[0] < high[0]
    for names, cause in (({}, "wanted=..."), ({"wantd": 1}, "wanted")):
        with pytest.raises(iv.InputError, match=cause):
            policy(np.zeros(9), **names)
    assert "leak" in idvrl("evaluate", "run", "--set", "leek=1").stderr


def _pipe():
    return rod(
        mesh=iv.box(size=[1.0], points=21),
        parameters={"v": {"min": 0.7, "max": 1.3}, "wanted": {"min": 1, "max": 2, "seen": True}},
        equation=Heat(conductivity=0.02, velocity=["v"], loss=1.0),
        boundaries=[iv.Dirichlet(on="xmin", value="inlet")],
        duration=4.0,
        time_step=0.1,
        actuators=[Actuator(name="inlet", min=0.0, max=10.0)],
        targets=[Target(boundary="xmax", value="wanted", tolerance=0.03)],
        sensors=iv.Sensors(points=[0.5, 1.0], noise=0.005),
        control=iv.Control(period=0.2, lag=0.2),
    )


def _unstable_at_rest():
    return _pipe().replace(
        parameters={"g": {"min": 3, "max": 5}, "wanted": {"min": 1, "max": 2, "seen": True}},
        equation=Heat(loss="-g"),
        boundaries=[iv.Dirichlet(on="xmin")],
        duration=1.5,
        time_step=0.05,
        actuators=[Actuator(center=0.6, width=0.1, size=30.0)],
        control=iv.Control(delay=0.05),
    )


@pytest.mark.parametrize("pose", [_pipe, _unstable_at_rest])
def test_a_regulator_holds_the_corners_of_a_hard_plant(pose):
    problem = pose()
    trainer = make_trainer(
        FieldSimulator(
            prolonged(simulate(problem).plant, problem.training_horizon, weighs_late_errors=True)
        ),
        problem.resolved_training.part(LearnerSettings),
        Ranks(),
    )
    for _ in range(6):
        trainer.step()
    long = simulate(problem.replace(duration=10 * problem.duration))
    done = roll_out(
        long.in_variants(2), make_pass(trainer.policy, long, 32, keep=False), 0, range(32)
    )
    hidden, wanted = long.values()[1:]
    assert len(set(hidden)) == 2
    np.testing.assert_allclose(done.final[:, 0, 1], wanted, rtol=0.03)


def test_a_policy_that_sees_the_time_says_what_it_does_beyond_it():
    run = iv.train(rod(), iterations=2, time_input=True, **QUICK)
    assert any(
        "keeps the law of its last step" in it
        for it in iv.evaluate(run, duration=0.8, **QUICK).summary["warnings"]
    )
    policy, field = iv.load_policy(run), run.field()[3]
    with pytest.warns(UserWarning, match="trained up to t = 0.4"):
        np.testing.assert_allclose(policy(field, 9.0), policy(field, 0.4))


def unstable_cup():
    return rod(
        mesh=CUP,
        equation=Heat(loss=-1.0),
        boundaries=[],
        duration=6.0,
        time_step=0.1,
        actuators=[Actuator(formula=-3.0)],
        targets=[Target(value=0.0, weight=20.0)],
        sensors=iv.Sensors(points=[0.5]),
        noise=iv.Noise(correlation_length=10.0),
    )


def test_tuned_loops_come_near_the_optimum_where_a_gain_alone_is_optimal():
    summary = iv.train(unstable_cup(), iterations=20, **QUICK).summary
    assert summary["pi_objective"] == pytest.approx(summary["optimal_objective"], rel=0.1)
    assert summary["pi_loops"][0]["gain"] < 0


@pytest.fixture
def tuning_trials(monkeypatch):
    badness, calls = pi_tuning._badness, []
    monkeypatch.setattr(pi_tuning, "_badness", lambda *given: calls.append(1) or badness(*given))
    return calls


def test_a_costly_plant_gets_fewer_trials_of_its_loops(tuning_trials, monkeypatch):
    simulator, counts = simulate(unstable_cup()), []
    for trials in (0, 6):
        monkeypatch.setattr(pi_tuning, "_BUDGET", trials * simulator.plant.size * simulator.steps)
        tuning_trials.clear()
        assert pi_tuning.tuned_loops(simulator, 0)[0].gain < 0
        counts.append(len(tuning_trials))
    assert counts[1] == counts[0] + 6


def test_an_interrupted_job_keeps_the_tuning_that_it_has_done(tuning_trials, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_SECONDS_WORTH_KEEPING", 0.0)
    job = partial(iv.train, unstable_cup(), iterations=20, **QUICK)
    whole, total = job().summary, len(tuning_trials)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(finishing, "measure", interrupt)
        job("run")
    tuning_trials.clear()
    assert job("run", resume=True).summary["pi_loops"] == whole["pi_loops"]
    assert len(tuning_trials) < total / 4
