"""Failed sensors and manual operation, alike in Python, C, ONNX and the FMU."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
import torch

import idvrl_fem as iv
from tests.export.test_export import HOSTILE, compiled
from tests.helpers import QUICK, ROOT, rod, simulate

BAD = [np.nan, np.inf, 3.4e38, -9.9e37, 1e20, -5.0, 10.0, 11.0]
GOOD = np.float32([[0.3, 0.5]])
# With no price on change, a law at its rate limit may chatter, and round-off then steers it.
KINDS = {
    "holds": ({}, "linear"),
    "ramps to safe": ({"max_rate": 100.0, "change_price": 1e-2, "safe": 1.0}, "rnn"),
    "has no memory": ({}, "fnn"),
}


@pytest.fixture(scope="module", params=KINDS)
def run(request, tmp_path_factory):
    more, policy = KINDS[request.param]
    problem = rod(
        duration=1.0,
        parameters={"wanted": {"min": 0.5, "max": 1.5, "seen": True}},
        actuators=[
            iv.Actuator(name=HOSTILE, center=0.4, width=0.1, min=1, max=40, start=2, **more)
        ],
        targets=[iv.Target(lower=0.4, upper=0.6, value="wanted", tolerance=0.1)],
        sensors=iv.Sensors(points=[0.45, 0.6], names=["T<1>", "T2"], min=-5, max=10, noise=0.01),
    )
    return iv.train(problem, tmp_path_factory.mktemp("run"), policy=policy, iterations=6, **QUICK)


def in_python(run):
    controller = iv.load_policy(run).in_service()

    def step(readings, applied):
        if applied is None:
            return controller.step(readings, wanted=1.0), controller.fault
        controller.track(readings, applied, wanted=1.0)
        return applied, controller.fault

    return step


def in_c(run):
    compiled(run)
    library, state = ctypes.CDLL(str(Path("c/it.so").absolute())), np.ones(10**4, np.float32)
    controls, wanted = np.float32([2.0]), np.float32([1.0])
    library.controller_reset(state.ctypes)

    def step(readings, applied):
        controls[:] = controls if applied is None else applied
        call = library.controller_step if applied is None else library.controller_track
        fault = call(
            state.ctypes, readings.ctypes, wanted.ctypes, ctypes.c_float(0), controls.ctypes
        )
        return controls.copy(), fault

    return step


def in_onnx(run):
    onnxruntime = pytest.importorskip("onnxruntime")
    session = onnxruntime.InferenceSession(
        iv.export_policy(run, "onnx", to="onnx", in_service=True)[0]
    )
    inputs = {it.name: np.zeros(it.shape, np.float32) for it in session.get_inputs()}

    def step(readings, applied):
        given = {"readings": readings, "set_points": [1], "manual": [applied is not None]}
        given["applied"] = [np.nan] if applied is None else applied
        controls, inputs["memory"], fault = session.run(
            None, inputs | {key: np.float32(it) for key, it in given.items()}
        )
        return controls, fault[0]

    return step


def in_an_fmu(run):
    fmpy = pytest.importorskip("fmpy")
    from fmpy.validation import validate_fmu

    file = str(iv.export_policy(run, "fmu", to="fmu")[0])
    assert validate_fmu(file) == []
    described = fmpy.read_model_description(file)
    assert [it.name for it in described.modelVariables[:3]] == ["T<1>", "T2", "wanted"]
    unit, now = fmpy.instantiate_fmu(fmpy.extract(file, Path("unit").absolute()), described), [3.0]
    unit.setupExperiment(startTime=now[0])
    unit.enterInitializationMode()
    unit.exitInitializationMode()

    def step(readings, applied):
        unit.setReal([0, 1, 2, 3], [*readings, 1.0, *(applied or [0.0])])
        unit.setBoolean([0], [applied is not None])
        at_once = unit.getReal([4])
        for share in (0.25, 0.75):
            unit.doStep(now[0], share * 0.02)
            now[0] += share * 0.02
            assert unit.getReal([4]) == at_once
        return at_once, unit.getBoolean([1])[0]

    return step


def closed_loop(run, step):
    """Automatic, through failed sensors from step 60, and manual at full power from 120 to 200."""
    problem = run.problem.replace(duration=6.0, parameters={"wanted": 1.0})
    simulator = simulate(problem.replace(training=problem.training.replace(engine="skfem")))
    seen, rows = simulator.reset(0, range(1)), []
    for k in range(simulator.steps):
        readings = np.float32(seen).ravel()
        true = readings[0]
        if k - 60 in range(len(BAD)) or k == 150:
            readings[1] = BAD[(k - 60) % len(BAD)]
        controls, fault = step(readings, [40.0] if 120 <= k < 200 else None)
        rows.append([controls[0], fault, true])
        seen = simulator.step(np.reshape(controls, (1, 1)))[0]
    return np.transpose(rows)


@pytest.mark.parametrize(
    "exported", [in_c, in_an_fmu, pytest.param(in_onnx, marks=pytest.mark.slow)]
)
def test_the_loop_goes_through_a_failed_sensor_and_manual_operation(run, exported):
    controls, faults, readings = found = closed_loop(run, exported(run))
    assert np.allclose(found, closed_loop(run, in_python(run)), atol=4e-3)
    assert np.flatnonzero(faults).tolist() == [*range(60, 60 + len(BAD)), 150]
    if run.problem.actuators[0].safe:
        ramp = (controls[59] - 2.0 * np.arange(1, len(BAD) + 1)).clip(min=1.0)
        assert controls[60:69] == pytest.approx([*ramp, ramp[-1]], abs=1e-4)
    else:
        assert (controls[60:68] == controls[59]).all()
    assert controls[200] == pytest.approx(40.0) and controls[202] < 39  # No bump, and no windup.
    assert readings[200:].min() > 0.6 * readings[50:60].mean()
    assert readings[-20:].mean() == pytest.approx(readings[40:60].mean(), rel=0.1)


@pytest.mark.parametrize("value", BAD)
def test_a_plain_call_warns_and_spares_the_others_of_its_batch(run, value):
    policy, spoilt = iv.load_policy(run), np.float32([[0.3, value]])
    last, memory = (
        found if isinstance(found := policy.from_readings(GOOD, wanted=1), tuple) else (None, None)
    )
    with pytest.warns(RuntimeWarning, match="safe"):
        both = None if memory is None else memory.repeat(1, 2, 1)
        found = policy.from_readings([spoilt, GOOD], memory=both, wanted=1)
    good = policy.from_readings(GOOD, memory=memory, wanted=1)
    if memory is None:  # It cannot hold, and gives the start.
        assert found == pytest.approx(np.array([[2.0], good]), rel=1e-5)
    else:
        safe = max(last[0] - 2, 1.0) if run.problem.actuators[0].safe else last[0]
        assert found[0] == pytest.approx(np.array([[safe], good[0]]), rel=1e-5)


def test_a_linear_policy_for_one_loop_is_a_small_file():
    problem = rod(
        actuators=[iv.Actuator(center=0.4, width=0.1, min=0, max=40)],
        control=iv.Control(delay=0.02),
    )
    run = iv.train(
        problem.replace(sensors=iv.Sensors(points=[0.5])), policy="linear", iterations=3, **QUICK
    )
    assert iv.export_policy(run, "c", to="c")[0].stat().st_size < 8000


def test_fmpy_simulates_an_fmu_whose_policy_sees_the_time():
    fmpy = pytest.importorskip("fmpy")
    problem = rod(sensors=iv.Sensors(points=[0.5], names=["T"]))
    run = iv.train(problem, iterations=3, time_input=True, **QUICK)
    file = str(iv.export_policy(run, "fmu", to="fmu", name="rod")[0])
    found = fmpy.simulate_fmu(file, stop_time=0.4, output_interval=0.005, start_values={"T": 0.25})
    times = 0.02 * np.arange(20)
    expected = [iv.load_policy(run).from_readings([[0.25]], float(t))[1] for t in times]
    assert np.interp(times + 0.01, found["time"], found["actuator 2"]) == pytest.approx(
        expected, rel=1e-4
    )


def test_a_recurrent_network_of_format_1():
    run = iv.Run(ROOT / "tests/fixtures/format1/rnn")
    policy, field = iv.load_policy(run), run.field()[1]
    memory = policy(field, 0.0)[1]
    with pytest.warns(RuntimeWarning):
        controls, after = policy(field * np.nan, 0.0, memory)
    assert (np.isfinite(controls).all(), torch.equal(after, memory)) == (True, True)
