"""A bad reading leaves the memory whole, gives a safe output, and is reported."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
import torch

import idvrl_fem as iv
from tests.export.test_export import compiled
from tests.helpers import QUICK, ROOT, rod

BAD = [np.nan, np.inf, 3.4e38, -9.9e37, 1e20]
GOOD = np.float32([[0.3, 0.5]])


@pytest.fixture(scope="module", params=[None, 50.0])
def run(request, tmp_path_factory):
    heater = iv.Actuator(center=0.4, width=0.1, min=1, max=40, start=2, max_rate=request.param)
    problem = rod(actuators=[heater], sensors=iv.Sensors(points=[0.45, 0.6]))
    return iv.train(problem, tmp_path_factory.mktemp("run"), policy="rnn", iterations=3, **QUICK)


def spoilt(value):
    return np.float32([[0.3, value]])


@pytest.mark.parametrize("value", BAD)
def test_in_python(run, value):
    policy = iv.load_policy(run)
    last, memory = policy.from_readings(GOOD)
    with pytest.warns(RuntimeWarning, match="safe"):
        controls, after = policy.from_readings([spoilt(value), GOOD], memory=memory.repeat(1, 2, 1))
    assert torch.equal(after[:, :1], memory)
    assert controls[0] == pytest.approx(last if run.problem.actuators[0].max_rate else 2)
    assert controls[1] == pytest.approx(policy.from_readings(GOOD, memory=memory)[0], rel=1e-5)


def test_in_c(run):
    compiled(run)
    library, state = ctypes.CDLL(str(Path("c/it.so").absolute())), np.zeros(10**4, np.float32)
    controls, size = np.zeros(1, np.float32), iv.load_policy(run).memory_size

    def step(readings):
        return library.controller_step(
            state.ctypes, readings.ctypes, None, ctypes.c_float(0), controls.ctypes
        )

    assert step(GOOD) == 0
    before = [*state[:size], *controls]
    assert [step(spoilt(it)) for it in BAD] == [1] * len(BAD)
    assert [*state[:size], *controls] == before


@pytest.mark.slow
def test_in_onnx(run):
    onnxruntime = pytest.importorskip("onnxruntime")
    model, _ = iv.export_policy(run, "onnx", to="onnx", fault_output=True)
    session, memory = onnxruntime.InferenceSession(model), np.zeros(iv.load_policy(run).memory_size)
    last, memory, fault = session.run(None, {"readings": GOOD[0], "memory": np.float32(memory)})
    assert not fault
    for value in BAD:
        controls, after, fault = session.run(None, {"readings": spoilt(value)[0], "memory": memory})
        assert (fault.all(), (after == memory).all()) == (True, True)
        assert controls == pytest.approx(last if run.problem.actuators[0].max_rate else 2)


def test_a_recurrent_network_of_format_1():
    run = iv.Run(ROOT / "tests/fixtures/format1/rnn")
    policy, field = iv.load_policy(run), run.field()[1]
    memory = policy(field, 0.0)[1]
    with pytest.warns(RuntimeWarning):
        controls, after = policy(field * np.nan, 0.0, memory)
    assert (np.isfinite(controls).all(), torch.equal(after, memory)) == (True, True)
