"""Fits to logs that an exact solution or the simulator has made."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import idvrl_fem as iv
from idvrl_fem.mesh.write import gmsh_text
from idvrl_fem.model.logs import read_log
from idvrl_fem.model.problem_text import mesh_entry, problem_text
from idvrl_fem.runs.problem_store import describe
from tests.helpers import QUICK, QUIET, ROOT, idvrl

CUP = """format = 3
mesh = { size = [1.0], points = 3 }
duration = 4.0
time_step = 0.1
scheme = "midpoint"
equation = { type = "heat", diffusivity = 1.0, loss = "loss", heating = "gain * heater" }
actuators = [{ name = "heater", min = 0.0, max = 2.0 }]
targets = [{ value = 1.0, tolerance = 0.1 }]
sensors = { points = [0.5], names = ["T"] }
parameters = { loss = { min = 0.1, max = 5.0 }, gain = { min = 0.0, max = 9.0 } }
units = { time = "s", u = "K" }
"""


def cup(**changes):
    Path("cup.toml").write_text(CUP)
    return iv.load_problem("cup.toml").replace(**changes)


def exact(times):
    """u' = 3 heater − 0.8 u, where the heater is 1 until t = 3."""
    return 3 / 0.8 * (np.exp(-0.8 * (times - 3).clip(min=0)) - np.exp(-0.8 * times))


def rows_of(seed, noise=0.02):
    random = np.random.default_rng(seed)
    times = np.sort(np.append([0, 3], random.uniform(0, 6, 150)))
    return np.column_stack(
        [times, times < 3, exact(times) + noise * random.normal(size=len(times))]
    )


def write_log(name, rows, head="time,heater,T"):
    lines = (",".join("" if np.isnan(it) else f"{it:.6f}" for it in row) for row in rows)
    Path(name).write_text("\n".join([head, *lines]))
    return name


def test_it_finds_the_truth_through_gaps_and_spikes_with_the_textbooks_errors():
    rows = rows_of(0)
    rows[[20, 21, 90], 2], rows[50:56, 2], rows[100:108, 2] = (9.9e37, 5.0, -1.0), np.nan, -999
    found = iv.fit(
        cup(), write_log("a.csv", rows), validate=write_log("b.csv", rows_of(1)), **QUIET
    )
    summary, times = (
        found.summary,
        np.delete(rows[:, 0], [20, 21, 90, *range(50, 56), *range(100, 108)]),
    )
    assert (summary["logs"][0]["spikes"], summary["warnings"]) == (11, [])
    assert [summary["rms_error"], summary["validation_rms_error"]] == pytest.approx(
        [0.02] * 2, rel=0.25
    )
    late = (times - 3).clip(min=0)
    by_loss = (
        3 / 0.8 * (times * np.exp(-0.8 * times) - late * np.exp(-0.8 * late)) - exact(times) / 0.8
    )
    slopes = np.column_stack([by_loss, exact(times) / 3])
    errors = summary["rms_error"] * np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    for it, truth, error in zip(summary["parameters"].values(), (0.8, 3.0), errors, strict=True):
        assert it["identifiable"] and abs(it["value"] - truth) < 4 * error
        assert it["stderr"] == pytest.approx(error, rel=0.25)


def test_a_product_is_not_told_apart_and_its_file_still_fits_and_trains(few_rollouts):
    wide = {"min": 0.5, "max": 5.0}
    parameters = {
        "loss": {"min": 0.1, "max": 5.0},
        "a": wide,
        "b": wide,
        "gain": "a * b",
        "idle": wide,
    }
    found = iv.fit(cup(parameters=parameters), write_log("a.csv", rows_of(2)), "fit", **QUIET)
    known = {name: it["identifiable"] for name, it in found.summary["parameters"].items()}
    assert known == {"loss": True, "a": False, "b": False, "idle": False}
    assert found.summary["confounded"] == [["a", "b"]]
    problem = iv.load_problem("fit/fitted.toml")
    a, b = problem.ranges["a"], problem.ranges["b"]
    assert 2.85 < a.min * b.min < a.max * b.max < 3.15
    summary = iv.train(problem, iterations=3, **QUICK).summary
    assert summary["objective"] < 0.3 * summary["uncontrolled_objective"]


def test_a_delay_and_a_sensors_lag_are_found_from_the_log_that_simulate_writes():
    parameters = {
        "loss": 0.8,
        "gain": 3.0,
        "dead": {"min": 0, "max": 1},
        "slow": {"min": 0.05, "max": 2},
    }
    problem = cup(parameters=parameters, control=iv.Control(delay="dead"))
    problem = problem.replace(sensors=problem.sensors.replace(lag="slow", noise=0.002))
    truth = {"dead": 0.37, "slow": 0.3}
    iv.simulate(problem, {"heater": "2 * (sin(3 * t) > 0)"}, parameters=truth, out="rig", **QUIET)
    found = iv.fit(problem, "rig/log.csv", **QUIET).summary["parameters"]
    assert {name: it["value"] for name, it in found.items()} == pytest.approx(truth, rel=0.03)


def test_a_wrong_model_and_a_narrow_range_are_warned_of():
    problem = cup(parameters={"loss": {"min": 3.0, "max": 5.0}, "gain": 3.0})
    text = " ".join(iv.fit(problem, write_log("a.csv", rows_of(3)), **QUIET).summary["warnings"])
    assert "loss ends at a bound" in text and "fits T in a.csv poorly" in text


def test_the_command_takes_other_titles_and_keeps_what_is_there():
    cup(), write_log("a.csv", rows_of(4) * [1 / 60, 1, 1], "Zeit (min),Q1 [%],t1")
    command = "fit", "cup.toml", "--log", "a.csv", "--out", "fit"
    refused = idvrl(*command)
    assert refused.exit_code == 2 and "Zeit (min), Q1 [%], t1" in refused.stderr
    command += "--column", "Q1=heater", "--column", "t1=T"
    done = idvrl(*command)
    assert (done.exit_code, done.stderr) == (0, "")
    loss = tomllib.loads(Path("fit/fitted.toml").read_text())["parameters"]["loss"]
    assert 0.77 < loss["min"] < loss["max"] < 0.83 and Path("fit/fit.png").exists()
    assert "--overwrite" in idvrl(*command).stderr


def test_bad_logs_and_problems_are_refused():
    rows = rows_of(5)
    for problem, log, more, message in [
        (
            cup(parameters={"loss": 1, "gain": 1}),
            write_log("a.csv", rows),
            {},
            "from 1 to 50 unknowns",
        ),
        (cup(), write_log("b.csv", rows[[0, 1, 9, 5, 12]]), {}, "line 5: the time goes back"),
        (cup(), write_log("c.csv", rows * [1, 1, np.nan]), {}, "holds no number|no column"),
        (cup(), write_log("d.csv", rows, "n2,heater,T"), {}, "no column is titled as the time"),
        (cup(), write_log("e.csv", rows * [1e6, 1, 1]), {}, "in the problem's unit"),
        (cup(), "a.csv", {"columns": {"T": "Temp"}}, "'Temp'"),
        (cup(), "a.csv", {"columns": {"X": "T"}}, "column 'X'"),
        (cup(), "none.csv", {}, "cannot read"),
        (cup(), [], {}, "at least one log"),
    ]:
        with pytest.raises(iv.InputError, match=message):
            iv.fit(problem, log, **QUIET, **more)
    assert not Path("runs").exists()


@settings(max_examples=40)
@given(
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["", "NaN", "#N/A", "-", "n/a"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["seconds", "clock", "unix"]),
    st.sets(st.integers(0, 11), max_size=5),
    st.booleans(),
)
def test_a_log_reads_alike_however_it_was_saved(marks, gap, encoding, kind, gaps, has_footer):
    (separator, mark), values = marks, 20.25 + np.arange(12.0)
    stamp = {"seconds": "{}", "clock": "2026-03-01 10:00:{:02}", "unix": "17000000{:02}"}[
        kind
    ].format
    rows = [["Time", "T (°C)", "Heater"]]
    rows += [[stamp(2 * k), gap if k in gaps else str(it), "1.5"] for k, it in enumerate(values)]
    rows += [["mean", "25.0", "1.5"]] * has_footer
    text = "\r\n".join(separator.join(it).replace(".", mark) for it in rows)
    Path("log.csv").write_bytes(text.encode(encoding))
    found = read_log(Path("log.csv"), ["heater", "T"], {}, "s")
    values[list(gaps)] = np.nan
    assert np.array_equal(found.times, 2 * np.arange(12))
    assert np.array_equal(found.columns["T"], values, equal_nan=True)


@pytest.mark.parametrize("name", sorted(it.stem for it in (ROOT / "examples").glob("*.toml")))
def test_a_problem_is_written_as_a_file_that_reads_back_the_same(name):
    problem = iv.load_problem(name)
    Path("again.toml").write_text(
        problem_text(problem, mesh_entry(problem.mesh, Path()), []), "utf-8"
    )
    again = iv.load_problem("again.toml")
    assert describe(again) == describe(problem)
    assert np.array_equal(again.mesh.points, problem.mesh.points)


@pytest.mark.parametrize("name", ["l_shape", "bracket"])
def test_a_mesh_with_no_file_is_written_with_its_names(name):
    mesh = iv.read_mesh(name)
    Path("again.msh").write_text(gmsh_text(mesh))
    again = iv.read_mesh("again.msh")
    assert again.cell_measures.sum() == pytest.approx(mesh.cell_measures.sum())
    for own, other in ((mesh.boundaries, again.boundaries), (mesh.regions, again.regions)):
        assert all(len(other[key]) == len(it) for key, it in own.items())
