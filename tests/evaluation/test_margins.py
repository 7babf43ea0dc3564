"""Margins beside python-control's and the simulated loop, and the PI loops' tuning."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import idvrl_fem as iv
from idvrl_fem.evaluation.margins.state_space import StateSpace, margins_of
from idvrl_fem.evaluation.pi_loops import PiLoops
from idvrl_fem.evaluation.pi_tuning import tuned_loops
from idvrl_fem.evaluation.step_tests import StepTests
from idvrl_fem.evaluation.verdict import _about_the_margins
from idvrl_fem.rollout.rollouts import roll_out
from tests.helpers import QUICK, QUIET, ROOT, rod, simulate

BASE = {"duration": 2.0, "time_step": 0.05, "noise": iv.Noise(rho=50.0)}
BASE |= {"actuators": [iv.Actuator(name="heater", center=0.3, width=0.1)]}
PLANTS = {
    "delay and lags": lambda: rod(
        **BASE,
        equation=iv.Heat(diffusivity=0.1),
        sensors=iv.Sensors(points=[0.5], noise=0.01, lag=0.1),
        control=iv.Control(period=0.1, delay=0.15, lag=0.1),
    ),
    "unstable": lambda: rod(**BASE, equation=iv.Heat(diffusivity=0.1, loss=-2.5)),
    "on a fine mesh": lambda: rod(
        **BASE,
        mesh=iv.box(size=[1.0], points=600),
        equation=iv.Heat(diffusivity=0.1),
        sensors=iv.Sensors(points=[0.4, 0.5]),
        scheme="midpoint",
    ),
}


@pytest.fixture(scope="module", params=PLANTS)
def run(request, tmp_path_factory):
    return iv.train(
        PLANTS[request.param](), tmp_path_factory.mktemp("run"), iterations=12, rollouts=50, **QUICK
    )


def test_they_are_python_controls_from_the_exported_files(run):
    control = pytest.importorskip("control")
    iv.export_policy(run, "mat", to="mat")
    plant, controller = (
        control.ss(*(it[key] for key in "ABCD"), it["Ts"].item())
        for it in map(loadmat, ("mat/plant.mat", "mat/controller.mat"))
    )
    loop, margins = controller * plant, run.summary["margins"]
    assert plant.dt == run.problem.period

    def is_stable(system):
        return np.abs(control.feedback(system, sign=1).poles()).max() < 1

    angles = np.geomspace(1e-6, np.pi * (1 - 1e-9), 3000)
    gains, phases, _, _, crossovers, _ = control.stability_margins(
        control.frd(-loop(np.exp(1j * angles)), angles / plant.dt), returnall=True
    )
    gains = np.append(gains, [1 / loop(it).real for it in (1, -1)])
    least, greatest = margins["gain"]
    assert greatest == pytest.approx(gains[gains > 1].min(), rel=0.01)
    assert least == pytest.approx(gains[gains < 1].max(initial=0), rel=0.01, abs=1e-3)
    assert (is_stable(0.98 * greatest * loop), is_stable(1.02 * greatest * loop)) == (True, False)
    delay = (np.radians(phases % 360) / crossovers).min(initial=np.inf)
    assert (margins["delay"] or np.inf) == pytest.approx(delay, abs=0.1 * plant.dt)


def growth(run, factor=1.0, delay=0.0):
    """Of the simulated loop's swings, from its second sixth to its last."""
    problem, policy, memory = run.problem, iv.load_policy(run), [None]
    control = problem.control.replace(delay=problem.control.delay + delay)
    problem = problem.replace(duration=60.0, noise=iv.Noise(rho=np.inf), control=control)
    simulator = simulate(problem.replace(sensors=problem.sensors.replace(noise=0.0)))

    def steer(step, seen):
        found = policy.from_readings(seen, memory=memory[0])
        controls, memory[0] = found if isinstance(found, tuple) else (found, None)
        return factor * controls

    with warnings.catch_warnings(record=True, action="always") as faults:  # Of huge readings.
        parts = np.split(roll_out(simulator, steer, 0, range(1)).controls.ravel(), 6)
    return np.inf if faults else np.ptp(parts[-1]) / (np.ptp(parts[1]) + 1e-3)


def test_just_inside_them_the_simulated_loop_is_stable_and_just_outside_it_is_not(run):
    margins, period = run.summary["margins"], run.problem.period
    (least, greatest), delay = margins["gain"], margins["delay"]
    assert growth(run, 0.95 * greatest) < 1 < growth(run, 1.05 * greatest)
    assert growth(run, delay=max(delay - period, 0)) < 1 < growth(run, delay=delay + period)
    if least > 0.01:
        assert growth(run, 1.1 * least) < 1 < growth(run, 0.9 * least)


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.integers(1, 3))
def test_with_several_inputs_the_gain_margin_is_where_a_pole_leaves_the_circle(seed, count):
    random = np.random.default_rng(seed)
    A, B, C = (random.normal(size=it) / 3.5 for it in ((6, 6), (6, count), (count, 6)))
    least, greatest, _ = margins_of(StateSpace(A, B, C, np.zeros((count, count))))

    def radius(factor):
        return np.abs(np.linalg.eigvals(A + factor * B @ C)).max()

    assert math.isnan(least) == (radius(1) > 1)
    assume(greatest < 1e3)
    assert all(radius(it) < 1 + 1e-3 for it in np.linspace(least, greatest, 30))
    assert [radius(it) for it in (least, greatest) if it] == pytest.approx(
        [1] * (1 + (least > 0)), abs=1e-3
    )


def test_the_worst_corner_counts_and_a_thin_margin_is_warned_of(few_rollouts):
    """The input is multiplied by a range, so the corners' margins follow from the middle's."""
    problem = rod(
        **(BASE | {"actuators": [iv.Actuator(name="heater")]}),
        equation=iv.Heat(diffusivity=0.1, heating="k * heater"),
        parameters={"k": 1.0},
        sensors=iv.Sensors(points=[0.5]),
    )
    run = iv.train(problem, iterations=5, policy="linear", **QUICK)
    greatest, delay = run.summary["margins"]["gain"][1], run.summary["margins"]["delay"]
    for share, warning in ((1.2, "gain margin is thin"), (0.9, "not stable about")):
        ends = {"min": 0.5, "max": greatest / share}
        summary = iv.evaluate(run, parameters={"k": ends}, **QUIET).summary
        assert summary["margins"]["gain_at"] == {"k": ends["max"]}
        assert any(warning in it for it in summary["warnings"])
        if share > 1:
            assert summary["margins"]["gain"][1] == pytest.approx(share, rel=0.01)
            assert summary["margins"]["delay"] < delay


def test_an_unstable_loop_is_told_how_fast_its_worst_corner_grows(few_rollouts):
    """No input reaches v, which grows as exp(a t)."""
    problem = rod(
        **(BASE | {"actuators": [iv.Actuator(name="heater")]}),
        mesh=iv.box(size=[1.0], points=3),
        equation=iv.System(unknowns={"u": {"source": "heater - u"}, "v": {"source": "a * v"}}),
        boundaries=[],
        parameters={"a": {"min": 0.01, "max": 0.02}},
        targets=[iv.Target(field="u", value=0.0)],
    )
    summary = iv.train(problem, iterations=2, policy="linear", **QUICK).summary
    assert summary["margins"]["gain_at"] == {"a": 0.02}
    assert summary["margins"]["doubling_time"] == pytest.approx(math.log(2) / 0.02, rel=0.01)
    assert any("doubles in a time of 34." in it for it in summary["warnings"])


def test_a_policy_that_sees_the_time_has_none_and_no_mat_files():
    run = iv.train(rod(), iterations=1, time_input=True, **QUICK)
    assert run.summary["margins"] is None
    for own in (run, ROOT / "tests/fixtures/format2/regulator"):
        with pytest.raises(iv.InputError, match="no linearised plant"):
            iv.export_policy(own, "mat", to="mat")


def tanks(**changes):
    """Both inputs move b most, and the relative gains say that p belongs to a."""
    unknowns = {
        "a": {"source": "-a + 0.5 * (p - 300) + 0.1 * q"},
        "b": {"source": "-b + p - 300 + 0.5 * q"},
    }
    return rod(
        mesh=iv.box(size=[1.0], points=3),
        equation=iv.System(unknowns=unknowns),
        boundaries=[],
        duration=8.0,
        time_step=0.1,
        parameters={"r": {"min": 1, "max": 2, "seen": True}},
        actuators=[
            iv.Actuator(name="p", min=280, max=320, start=300),
            iv.Actuator(name="q", min=-40, max=40),
        ],
        targets=[iv.Target(field=it, value="r", tolerance=0.1) for it in "ab"],
        sensors=iv.Sensors(points=[0.5]),
        control=iv.Control(delay=0.3),
        **changes,
    )


def test_step_tests_give_the_textbooks_model_and_pairing():
    tests = StepTests.of(simulate(tanks()))
    assert tests.model(0, 1) == pytest.approx((1.0, 1.05, 0.35), rel=0.15)
    assert tests.by_relative_gain([0, 1]) == (0, 1)


@pytest.mark.slow
def test_the_report_sets_the_policy_and_tuned_loops_side_by_side_in_the_users_units():
    units = {"time": "min", "a": "<m>", "p": "K"}
    run = iv.train(tanks(units=units), iterations=20, engine="skfem", verbose=False)
    summary, report = run.summary, (run.path / "report.html").read_text("utf-8")
    assert [it["sensor"] for it in summary["pi_loops"]] == [0, 1]
    assert summary["pi_objective"] < 2 * summary["objective"]  # They cannot decouple the two.
    assert summary["margins"]["pi"]["gain"][1] > 1
    assert 0 < summary["margins"]["step_errors"]["set_point"] < 0.5 / 0.1  # The step's own size.
    assert all(it in report for it in ("further delay [min]", "p [K]", "target 1 [&lt;m&gt;]"))
    assert Path(run.path, "steps.png").exists()
    figure = run.plot("controls")
    assert [it.get_ylabel() for it in figure.axes] == ["control [K]", "control"]
    assert figure.axes[1].get_xlabel() == "t [min]"
    assert any(it.get_ydata()[0] == 280 for it in figure.axes[0].lines)


@pytest.mark.slow
def test_the_search_leaves_the_loops_no_worse_than_the_rule():
    simulator = simulate(
        rod(**BASE, sensors=iv.Sensors(points=[0.5]), control=iv.Control(delay=0.2))
    )
    [loop] = tuned_loops(simulator, 0)
    gain, time = StepTests.of(simulator).model(0, 0).tuned(1.0)
    by_rule = type(loop)(0, 0, gain, time, 0.0, 1.0)
    costs = [
        roll_out(simulator, PiLoops(simulator, [it]), 1, range(200)).objectives.mean()
        for it in (loop, by_rule)
    ]
    assert costs[0] < costs[1]


def test_a_regulator_that_tells_the_time_by_a_growing_mode_learns_again(capsys, monkeypatch):
    monkeypatch.setattr(
        "idvrl_fem.jobs.setups.margins_and_steps", lambda *_: ({"stable": False}, {})
    )
    run = iv.train(PLANTS["delay and lags"](), iterations=12, engine="skfem", plots=False)
    assert capsys.readouterr().out.count("It learns again") == 1
    assert (run.summary["practice"], run.summary["margins"]["stable"]) == (4, True)
    resumed = iv.train(PLANTS["delay and lags"](), run.path, resume=True, iterations=13, **QUICK)
    assert resumed.summary["practice"] == 4


@pytest.mark.parametrize(
    ("own", "theirs", "warns"), [(5.0, 1.2, True), (2.0, 1.2, False), (0.9, 0.1, False)]
)
def test_a_step_that_goes_far_worse_than_with_pi_loops_is_warned_of(own, theirs, warns):
    margins = {"stable": True, "gain": [0.0, 3.0], "delay": 2.0, "period": 1.0, "own_delay": 0.0}
    margins |= {"step_errors": {"load": own}, "pi": {"step_errors": {"load": theirs}}}
    said = _about_the_margins(margins, is_certain=False)
    assert ["step of the load" in it for it in said] == [True] * warns


@pytest.mark.parametrize("is_certain", [False, True])
def test_an_unstable_loop_on_a_plant_with_no_noise_is_told_to_add_some(is_certain):
    [said] = _about_the_margins({"stable": False, "gain_at": {}, "doubling_time": 1.0}, is_certain)
    assert ("`noise`" in said) == is_certain
