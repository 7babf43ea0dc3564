"""What goes wrong on a GPU. Each cause is checked on the CPU, and its effect where there is one."""

import numpy as np
import pytest
import torch
from scipy import sparse

import idvrl_fem as iv
from idvrl_fem.compute.device import Device
from idvrl_fem.compute.factors import Factors
from idvrl_fem.jobs import devices, training_loop
from tests.helpers import QUICK, idvrl, rod

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=NEEDS_GPU)]


class Remembering(torch.nn.Module):
    recurrent = True

    def __init__(self):
        super().__init__()
        self.cell, self.last = torch.nn.GRU(5, 4, 2, dropout=0.5), torch.nn.Linear(4, 2)
        self.drop = torch.nn.Dropout(0.5)

    def forward(self, observations, memory):
        hidden, memory = self.cell(observations.flatten(2), memory)
        return self.last(self.drop(hidden)), memory


@pytest.mark.parametrize("device", DEVICES)
def test_recurrent_layers_are_differentiated_in_training_mode_without_dropout(device):
    network, seen = Remembering(), set()
    network.cell.register_forward_hook(
        lambda cell, *_: seen.add(
            (
                torch.is_grad_enabled(),
                cell.training,
                cell.training * cell.dropout,
                network.drop.training,
            )
        )
    )
    iv.train(
        rod(sensors={"lattice": 5}, duration=0.1),
        network=network,
        iterations=2,
        device=device,
        **QUICK,
    )
    assert seen == {(False, False, 0, False), (True, True, 0, False)}
    assert (network.cell.dropout, network.cell.training) == (0.5, False)


@pytest.fixture
def restored_precision():
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("restored_precision")
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("switch", ["overall", "allow_tf32", "fp32_precision"])
def test_tf32_does_not_reach_the_solve(monkeypatch, device, switch):
    matmul, product, seen = torch.backends.cuda.matmul, torch.matmul, []
    if switch == "overall":
        torch.set_float32_matmul_precision("medium")
    else:
        setattr(matmul, switch, True if switch == "allow_tf32" else "tf32")

    def watched(*arguments, **options):
        seen.append((matmul.allow_tf32, torch.get_float32_matmul_precision()))
        return product(*arguments, **options)

    monkeypatch.setattr(torch, "matmul", watched)
    matrix = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(256, 256)).tocsr()
    backend, x = Device("float32", device), np.random.default_rng(0).normal(size=(256, 64))
    out = backend.zeros(256, 64)
    backend.solver(Factors(matrix))(backend.constant(matrix @ x), out)
    assert backend.to_numpy(out) == pytest.approx(x, abs=1e-5)
    assert (seen, matmul.fp32_precision) == ([(False, "highest")], "tf32")


@pytest.mark.parametrize(("gpu_seconds", "wins"), [(0.5, True), (2.0, False), (None, False)])
def test_auto_times_both_and_takes_the_faster(monkeypatch, gpu_seconds, wins):
    """torch on the CPU stands in for the GPU, and the clock is made up."""
    measure, taken = devices.seconds_per_step, []

    def timed(simulator, *arguments):
        assert measure(simulator, *arguments) > 0
        if simulator.takes_tensors and gpu_seconds is None:
            raise torch.OutOfMemoryError
        return gpu_seconds if simulator.takes_tensors else 1.0

    monkeypatch.setattr(devices, "gpu_for", lambda *_, **__: torch.device("cpu"))
    monkeypatch.setattr(devices, "seconds_per_step", timed)
    monkeypatch.setattr(
        training_loop, "finish", lambda _, commit, setup, *__, **___: taken.append(setup.simulator)
    )
    iv.train(rod(), iterations=1, **QUICK)
    assert taken[0].takes_tensors == wins


@NEEDS_GPU
def test_auto_times_a_real_gpu(capsys):
    iv.train(
        rod(), mesh=iv.box(size=[1.0], points=20_001), iterations=1, engine="skfem", plots=False
    )
    assert "s on the GPU" in capsys.readouterr().out


@pytest.mark.parametrize("device", DEVICES)
def test_running_out_of_memory_is_a_plain_error(monkeypatch, device):
    monkeypatch.setattr(training_loop, "make_trainer", lambda *_: torch.empty(2**50, device=device))
    result = idvrl("train", "heat1d", "--backend", "fd", "--device", device)
    assert (result.exit_code, "ran out of memory" in result.stderr) == (1, True)


def test_the_gpus_own_error_keeps_its_type():
    with pytest.raises(torch.OutOfMemoryError, match="--device cpu"), devices.plain_memory_errors():
        raise torch.OutOfMemoryError("CUDA out of memory")


@NEEDS_GPU
def test_a_run_resumed_on_a_gpu_ends_near_one_that_never_stopped():
    whole = iv.train(rod(), "whole", device="cuda", iterations=12, **QUICK)
    iv.train(rod(), "cut", device="cuda", iterations=6, **QUICK)
    resumed = iv.train(rod(), "cut", device="cuda", iterations=12, resume=True, **QUICK)
    assert resumed.summary["objective"] == pytest.approx(whole.summary["objective"], rel=0.01)


@pytest.mark.parametrize("device", DEVICES)
def test_environments_run_where_they_are_asked_to(monkeypatch, device):
    def episode(env):
        env.reset(seed=1)
        return np.array([env.step(np.full(2, 0.1))[0] for _ in range(3)])

    expected = episode(iv.make_env(rod(), device="cpu"))
    if device == "cpu":
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        with pytest.raises(iv.InputError, match="no CUDA device"):
            iv.make_env(rod(), device="cuda")
        monkeypatch.setattr("idvrl_fem.api.environments.gpu_for", lambda *_, **__: device)
    env = iv.make_env(rod(), device="cuda")
    assert env._batch._simulator.takes_tensors
    assert episode(env) == pytest.approx(expected, abs=1e-3 * float(np.abs(expected).max()))
