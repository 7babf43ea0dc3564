"""A poor result says that it is poor, and a good one says nothing."""

import math
import re

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.evaluation import verdict
from idvrl_fem.evaluation.measure import Course
from idvrl_fem.learning.journal import Outcome
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.reporting.summary_text import target_rows
from problems import kuramoto_sivashinsky1d
from tests.helpers import QUICK, complaints, rod
from tests.learning.paired.test_linear_plants import short
from tests.reporting.test_outputs import Page


def told(run, capsys, *phrases):
    """In the summary, in the terminal, and in the report before its results."""
    top = Page(run.path / "report.html").text.partition("Result")[0]
    places = " ".join(run.summary["warnings"]), capsys.readouterr().err, top
    return all(phrase in place for phrase in phrases for place in places)


def test_a_run_that_was_cut_short(capsys):
    run = iv.train(short("unstable_rod"), iterations=1, **QUICK)
    assert told(run, capsys, "far from the optimum", "still improving", "--resume")


def test_actuators_that_cannot_reach_the_target(capsys):
    problem = rod(
        equation=iv.Heat(diffusivity=1e-3), actuators=[iv.Actuator(center=0.1, width=0.05)]
    )
    run = iv.train(problem, iterations=10, **QUICK)
    assert told(run, capsys, "hardly beats doing nothing", "No controller can do much better")


def test_a_growing_mode_that_no_actuator_reaches(capsys):
    problem = short("unstable_rod", actuators=[iv.Actuator(formula="sin(2 * pi * x)")])
    run = iv.train(problem.replace(equation=iv.Heat(loss=-13.0)), iterations=25, **QUICK)
    assert told(run, capsys, "still growing", "reach the growing mode")


def test_a_plant_that_blows_up_whatever_is_done():
    problem = short("runaway", actuators=[iv.Actuator(formula=1, min=-0.01, max=0.01)])
    with pytest.raises(iv.DivergenceError, match="most rollouts still blow up"):
        iv.train(problem, "run", iterations=10, **QUICK)
    assert "blow up" in iv.Run("run").summary["divergence"]


def test_a_plant_that_is_already_where_it_should_be():
    problem = rod(noise=iv.Noise(rho=math.inf), targets=[iv.Target(value=0.0)])
    summary = iv.train(problem, iterations=None, **QUICK).summary
    assert summary["objective"] == pytest.approx(0, abs=1e-9)
    assert summary["iterations"] < 300


def test_the_report_says_what_feedback_bought():
    run = iv.train(short("quiet_rod"), iterations=20, **QUICK)
    saved = 100 * (1 - run.summary["objective"] / run.summary["schedule_objective"])
    assert f"Feedback bought {saved:.1f}%" in Page(run.path / "report.html").text
    assert not complaints(run.summary)


@pytest.mark.slow
def test_the_schedule_is_no_worse_than_doing_nothing():
    """On a chaotic plant, a feedback's mean controls only add effort."""
    problem = kuramoto_sivashinsky1d.problem
    summary = iv.train(problem.replace(duration=10.0), iterations=20, rollouts=32, **QUICK).summary
    assert summary["schedule_objective"] <= summary["uncontrolled_objective"]


def the_rod(**changes):
    plant = {"equation": iv.Heat(diffusivity=0.2, loss=1.0), "boundaries": []}
    return rod(**({"duration": 2.0, "time_step": 0.05} | plant | changes))


@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.parametrize(("most", "is_met"), [(1, False), (60, True)])
def test_a_tolerance_is_judged_although_the_set_point_jumps(most, is_met):
    problem = the_rod(
        parameters={"wanted": {"min": 5, "max": 6, "seen": True, "jumps": 1}},
        actuators=[iv.Actuator(formula=1, min=0, max=most)],
        targets=[iv.Target(value="wanted", tolerance=0.1)],
        sensors=iv.Sensors(points=[0.5]),
    )
    summary = iv.train(problem, iterations=8, **QUICK).summary
    assert summary["targets"][0]["met"] is is_met
    assert any("misses its tolerance" in it for it in summary["warnings"]) is not is_met


@pytest.mark.usefixtures("few_rollouts")
def test_a_limit_that_is_broken_only_at_a_corner(capsys):
    ranges = {name: {"min": 0, "max": 1} for name in "abcd"}
    problem = the_rod(
        parameters=ranges,
        equation=iv.Heat(diffusivity=0.2, loss=1.0, heating="a + b + c + d"),
        actuators=[iv.Actuator(formula=1, min=0, max=1e-3)],
        targets=[iv.Target(name="rod", max=3.42, tolerance=1e-3)],
    )
    run = iv.train(problem, iterations=2, **QUICK)
    assert run.summary["targets"][0]["broken"] == 0
    assert told(run, capsys, "broken in 100% of the rollouts with a = 1 and b = 1")
    assert target_rows(run.summary)[1][-1] == "within the ranges"


@pytest.mark.usefixtures("few_rollouts")
def test_pi_loops_meet_another_plant_as_they_were_tuned():
    problem = the_rod(sensors=iv.Sensors(points=[0.5]), actuators=[iv.Actuator(formula=1)])
    run = iv.train(problem, iterations=20, **QUICK)
    other = iv.evaluate(run, problem=problem.replace(equation=iv.Heat(loss=3.0)), **QUICK)
    assert other.summary["pi_loops"] == run.summary["pi_loops"] != []


@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.parametrize(("objective", "count"), [(-9.99, 0), (-5.0, 3), (1e300, 4)])
def test_objectives_of_any_sign_and_size(objective, count):
    run = iv.train(rod(), iterations=1, **QUICK)
    figures = run.summary | {"objective": objective, "objective_stderr": 0.0}
    figures |= {"optimal_objective": -10.0, "pi_objective": -9.9, "schedule_objective": -9.0}
    figures |= {"uncontrolled_objective": 0.0}
    course, settings = Course(np.zeros(1), np.zeros(1)), iv.Training().part(LearnerSettings)
    said = list(verdict.complaints(figures, course, iv.load_policy(run).core, settings, Outcome()))
    assert len(said) == count
    assert not re.search(r"\d{10}", " ".join(said))
