"""A poor result says that it is poor, and a good one says nothing."""

import math

import pytest

import idvrl_fem as iv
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
