"""Exported controllers close the loop on the simulator, beside the Python policy."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import idvrl_fem as iv
from idvrl_fem.runs.storage import read_arrays, write_arrays
from tests.helpers import QUICK, ROOT, idvrl, rod, simulate

HOSTILE = '*/ #error "out" ??/ \\\n#error /* é'
RANGES = {"wanted": {"min": 1, "max": 2, "seen": True}, "k": {"min": 0.4, "max": 0.6}}
PROBLEMS = {
    "fnn": lambda: rod(
        name=HOSTILE,
        actuators=[
            iv.Actuator(name=HOSTILE, center=0.3, width=0.1, min=0, max=30),
            iv.Actuator(formula=1e-9),
        ],
        training=iv.Training(time_input=True),
    ),
    "cnn": lambda: rod(
        mesh=iv.box(size=[1.0, 1.0], points=7),
        parameters=RANGES,
        actuators=[iv.Actuator(center=(0.4, 0.5), width=0.2)],
        targets=[iv.Target(value="wanted", weight=500.0)],
        sensors=iv.Sensors(lattice=(19, 10)),
    ),
    "rnn": lambda: rod(
        parameters=RANGES,
        equation=iv.Heat(diffusivity="k"),
        actuators=[iv.Actuator(center=0.4, width=0.1, max_rate=100.0, max=40.0)],
        targets=[iv.Target(lower=0.4, upper=0.6, value="wanted", tolerance=0.05)],
        sensors=iv.Sensors(points=[0.45, 0.6], noise=0.01),
        noise=iv.Noise(fluctuation=0.05),
        control=iv.Control(period=0.04, delay=0.02),
    ),
}


def compiled(run):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    assert idvrl("export", run.path, "--to", "c", "--out", "c").exit_code == 0
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
    subprocess.run(
        ["cc", *strict, "-O2", "-shared", "-fPIC", "c/controller.c", "-lm", "-o", "c/it.so"],
        check=True,
    )
    assert "alloc" not in Path("c/controller.c").read_text()
    library, state = ctypes.CDLL(str(Path("c/it.so").absolute())), np.ones(10**5, np.float32)
    library.controller_reset(state.ctypes)

    def step(readings, set_points, t):
        controls = np.zeros(len(run.problem.actuators), np.float32)
        assert library.controller_step(
            state.ctypes,
            (readings * np.nan).ctypes,
            set_points.ctypes,
            ctypes.c_float(t),
            controls.ctypes,
        )
        assert not library.controller_step(
            state.ctypes, readings.ctypes, set_points.ctypes, ctypes.c_float(t), controls.ctypes
        )
        return controls

    return step


def in_onnxruntime(run, **more):
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model, _ = iv.export_policy(run, "onnx", to="onnx", **more)
    assert str(ROOT).encode() not in model.read_bytes()
    session = onnxruntime.InferenceSession(model)
    inputs = {it.name: np.zeros(it.shape, np.float32) for it in session.get_inputs()}

    def step(readings, set_points, t):
        given = {"readings": readings, "set_points": set_points, "t": np.float32([t])}
        controls, *memory = session.run(
            None, inputs | {key: given[key] for key in inputs.keys() & given}
        )
        inputs.update(zip(["memory"], memory, strict=False))
        return controls

    return step


def assert_alike(run, step, **more):
    policy, simulator = (
        iv.load_policy(run, **more),
        simulate(run.problem.replace(training=run.problem.training.replace(engine="skfem"))),
    )
    observation, memory, both = simulator.reset(0, range(1)), None, []
    for k in range(simulator.steps):
        readings, seen = np.split(np.float32(observation[0]), [policy.reading_shape[0]])
        set_points, t = np.float32([it.flat[0] for it in seen]), k * simulator.time_step
        named = dict(zip(policy.set_points, set_points, strict=True))
        ours = policy.from_readings(readings, t, memory, **named)
        ours, memory = ours if isinstance(ours, tuple) else (ours, None)
        both.append([ours, step(readings.ravel(), set_points, t)])
        observation = simulator.step(both[-1][1][None])[0]
    ours, theirs = np.swapaxes(both, 0, 1)
    assert (np.abs(ours - theirs).max(axis=0) < 1e-4 * np.abs(ours).max(axis=0)).all()
    return theirs


@pytest.mark.parametrize("exported", [compiled, in_onnxruntime])
@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.usefixtures("few_rollouts")
def test_a_new_policy(kind, exported):
    run = iv.train(PROBLEMS[kind](), iterations=3, **QUICK)
    # So early the network is still silent. Give it a voice.
    arrays, facts = read_arrays(run.path / "policy.safetensors")
    arrays["policy.mixing"] = np.diag(np.float32([it["peak"] for it in run.summary["actuators"]]))
    write_arrays(run.path / "policy.safetensors", arrays, facts)
    controls = assert_alike(run, exported(run))
    assert run.summary["policy"] == kind
    if kind == "rnn":
        assert np.abs(np.diff(controls, axis=0, prepend=0)).max() == pytest.approx(100 * 0.04)


@pytest.mark.parametrize("exported", [compiled, in_onnxruntime])
@pytest.mark.parametrize(
    ("kind", "policy"), [("fnn", "linear"), ("rnn", "linear"), ("cnn", "auto")]
)
@pytest.mark.usefixtures("few_rollouts")
def test_a_policy_that_uses_no_network(kind, policy, exported):
    run = iv.train(PROBLEMS[kind](), policy=policy, iterations=2, **QUICK)
    assert_alike(run, exported(run))
    assert not any("weight" in it.read_text() for it in Path().glob("c/controller.c"))


@pytest.mark.parametrize("exported", [compiled, in_onnxruntime])
@pytest.mark.parametrize("kind", ["fnn", "cnn", "rnn"])
def test_a_policy_of_format_1(kind, exported):
    run = iv.Run(ROOT / "tests/fixtures/format1" / kind)
    assert_alike(run, exported(run))
    [text] = Path().glob("*/controller.txt")
    assert f"every {run.problem.time_step:g}" in text.read_text()


def test_an_own_network_goes_to_onnx_only():
    def network():
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 2), torch.nn.Tanh())

    run = iv.train(rod(), iterations=1, network=network(), **QUICK)
    with pytest.raises(iv.InputError, match="use ONNX"):
        iv.export_policy(run, "c", to="c", network=network())
    assert_alike(run, in_onnxruntime(run, network=network()), network=network())


def test_export_replaces_no_other_file():
    Path("controller.c").write_text("mine")
    result = idvrl("export", ROOT / "tests/fixtures/format1/fnn", "--to", "c", "--out", ".")
    assert (result.exit_code, Path("controller.c").read_text()) == (2, "mine")
    assert not Path("controller.h").exists()
