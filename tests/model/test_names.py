"""Names in formulas mean one thing, and long formulas are read or refused at once."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import idvrl_fem as iv
from idvrl_fem.model.formula import numbers_in, parse
from tests.helpers import QUICK, rod

QUIET = {"noise": iv.Noise(rho=math.inf), "boundaries": []}


def heaters(*names):
    return [iv.Actuator(name=it, center=0.5, width=0.1) for it in names]


@pytest.mark.parametrize(
    ("names", "source", "parameters"),
    [
        (["e"], "e * x", {}),
        (["e"], "2 * e", {}),
        (["e"], "power", {"power": "2 * e"}),
        (["pi"], "pi", {}),
        (["π"], "π * x", {}),
        (["t"], "t", {}),
        (["x"], "x", {}),
        (["u"], "-u", {}),
        (["q", "q"], "q", {}),
    ],
)
def test_a_name_that_could_mean_two_things_is_refused(names, source, parameters):
    with pytest.raises(iv.InputError, match="could be an actuator or"):
        rod(actuators=heaters(*names), equation=iv.Heat(heating=source), parameters=parameters)
    assert rod(actuators=heaters(*names), start=iv.Start(value="sin(pi * x) / e")).actuators


@pytest.mark.parametrize(
    ("defined", "used"),
    [
        ("lambda", "lambda"),
        ("in", "in"),
        ("µ", "µ"),
        ("µ", "μ"),
        ("μ", "µ"),
        ("Δπ", "Δπ"),
        ("熱", "熱"),
    ],
)
@pytest.mark.parametrize("value", [3.0, {"min": 3.0, "max": 3.0}])
def test_any_word_can_name_a_parameter(defined, used, value):
    heat = iv.Heat(heating=f"interp({used}, [0, 10], [0, 10]) + {used}*π/pi")
    found = iv.simulate(rod(parameters={defined: value}, equation=heat, **QUIET), **QUICK)
    np.testing.assert_allclose(found.field()[-1], 6 * 0.4, rtol=1e-6)


def test_pi_may_be_repeated_but_not_changed():
    assert rod(parameters={"π": 3.14159}).parameters == {}
    with pytest.raises(iv.InputError, match="'π' is taken"):
        rod(parameters={"π": 2.0})
    with pytest.raises(iv.InputError, match="cannot tell"):
        rod(parameters={"μ": 1.0, "µ": 2.0})


@pytest.mark.usefixtures("few_rollouts")
def test_a_stored_run_with_such_a_name_still_opens():
    problem = rod(actuators=heaters("q"), equation=iv.Heat(heating="e * x"))
    run = iv.train(problem, "run", iterations=1, **QUICK)
    record = json.loads(Path("run/run.json").read_text())
    record["problem"]["actuators"][0]["name"], record["problem"]["parameters"] = "e", {"π": 2.0}
    Path("run/run.json").write_text(json.dumps(record))
    assert iv.evaluate(run, **QUICK).summary["objective"] == run.summary["objective"]


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(2, 600), st.sampled_from(["+-", "*/"]))
def test_a_flat_chain_of_any_length(seed, count, signs):
    random = np.random.default_rng(seed)
    terms, inverse = random.uniform(0.9, 1.1, count).round(3), random.integers(2, size=count)
    text = "x" + "".join(f" {signs[k]} {it}" for k, it in zip(inverse, terms, strict=True))
    powers = 1 - 2 * inverse
    wanted = 2 + terms @ powers if signs == "+-" else 2 * np.prod(terms**powers)
    assert parse(text)({"x": 2.0}) == pytest.approx(wanted)


def test_a_long_series_as_a_source():
    series = " + ".join(f"cos({k} * pi * x) / {k**3}" for k in range(1, 161))
    problem = rod(equation=iv.Heat(heating=f"1 + {series}"), **QUIET)
    field = iv.simulate(problem, **QUICK).field()[-1]
    assert np.trapezoid(field, dx=1 / 16) == pytest.approx(0.4, rel=1e-2)


def test_a_table_that_doubles_with_each_parameter_is_refused():
    times = np.linspace(0, 1, 100_000)
    parameters = {f"p{k + 1}": f"p{k} * p{k}" for k in range(11)}
    with pytest.raises(iv.InputError, match="grows too long"):
        rod(parameters=parameters | {"p0": np.column_stack([times, np.sin(times)])})


def test_many_tables_are_each_read_once():
    targets = [iv.Target(value=[[0, k], [1 + k, k + 0.5]]) for k in range(70)]
    problem = rod(targets=targets)
    before = numbers_in.cache_info().misses
    iv.simulate(problem, **QUICK)
    assert numbers_in.cache_info().misses == before
