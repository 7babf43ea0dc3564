"""Run folders: repeatable, safe to stop, and self-contained."""

import errno
import json
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import idvrl_fem as iv
from idvrl_fem.jobs import training_loop
from idvrl_fem.learning.paired.trainer import PairedTrainer
from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import claimed
from problems.heat2d import problem as heat2d
from tests.helpers import QUICK, ROOT, idvrl, python, rod

JOB = ["-m", "problems.heat1d", "--backend=fd", "--iterations=100", "--rollouts=16", "--no-plots"]


def weights(run):
    return torch.nn.utils.parameters_to_vector(iv.load_policy(run).parameters())


def wait_for(path, job):
    deadline = time.monotonic() + 120
    while not Path(path).exists():
        assert job.poll() is None, job.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_the_same_seed_gives_the_same_result():
    first, again, other = (iv.train(rod(), seed=seed, **QUICK) for seed in (1, 1, 2))
    assert [run.path.name for run in (first, again, other)] == ["rod", "rod-2", "rod-3"]
    assert torch.equal(weights(first), weights(again))
    assert first.summary["objective"] == again.summary["objective"] != other.summary["objective"]


@pytest.mark.slow
def test_a_killed_or_interrupted_run_resumes_to_the_same_weights():
    assert idvrl("train", "heat1d", *JOB[2:], "--out=whole").exit_code == 0
    for name, number in ((folder.RECORD, signal.SIGKILL), (folder.CHECKPOINT, signal.SIGINT)):
        job = python(*JOB, "--out=cut", "--resume", wait=False)
        wait_for(Path("cut", name), job)
        job.send_signal(number)
        complaint = job.communicate(timeout=60)[1]
    assert (job.returncode, "--resume" in complaint, "Traceback" in complaint) == (130, True, False)
    assert "Resuming after iteration" in idvrl("train", "cut", "--resume", "--no-plots").stdout
    assert torch.equal(weights("cut"), weights("whole"))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("policy", ["fnn", "rnn"])
@pytest.mark.slow
def test_a_kill_before_any_write_loses_nothing(policy, monkeypatch):
    monkeypatch.setattr(training_loop, "_pause_after", lambda saving: 0)
    problem, options = (
        rod(duration=0.06),
        QUICK | {"iterations": 3, "policy": policy, "rollouts": 100},
    )
    whole, sync = weights(iv.train(problem, **options)), os.fsync
    for survivors in range(13):
        calls = iter(range(survivors))

        def dying(descriptor, calls=calls):
            if next(calls, None) is None:
                raise Killed
            sync(descriptor)

        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(os, "fsync", dying)
            iv.train(problem, f"cut{survivors}", **options)
        assert torch.equal(
            weights(iv.train(problem, f"cut{survivors}", resume=True, **options)), whole
        )


def test_a_full_disk_keeps_the_last_checkpoint(monkeypatch):
    monkeypatch.setattr(training_loop, "_pause_after", lambda saving: 0)
    step = PairedTrainer.step

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    options = ["train", "heat1d", "--backend=fd", "--iterations=8", "--no-plots", "--out"]
    with monkeypatch.context() as patch:

        def step_then_fill(trainer):
            if len(trainer.history) == 4:
                patch.setattr(os, "fsync", full)
            return step(trainer)

        patch.setattr(PairedTrainer, "step", step_then_fill)
        result = idvrl(*options, "cut")
    assert (result.exit_code, "No space left" in result.stderr) == (1, True)
    assert not list(Path("cut").glob("*.partial"))
    assert "after iteration 4" in idvrl(*options, "cut", "--resume").stdout
    idvrl(*options, "whole")
    assert torch.equal(weights("cut"), weights("whole"))


def test_an_existing_run_is_never_overwritten_unasked():
    before = weights(iv.train(rod(), "run", **QUICK))
    Path("run/notes.txt").write_text("mine")
    for problem, options, message in (
        (rod(), {}, "already holds a run"),
        (rod(), {"resume": True, "seed": 5}, "another seed"),
        (rod(), {"resume": True, "resolution": 9}, "another mesh"),
        (rod(), {"resume": True, "iterations": 3}, "already run 40"),
        (rod(duration=0.2), {"resume": True}, "`duration` has changed"),
        (rod(), {"overwrite": True, "policy": "cnn"}, "CNN needs"),
    ):
        with pytest.raises(iv.InputError, match=message):
            iv.train(problem, "run", **options, **QUICK)
    with pytest.raises(iv.InputError, match="the run itself"):
        iv.evaluate("run", "run", overwrite=True)
    with claimed(Path("run")), pytest.raises(iv.InputError, match="in use"):
        iv.train(rod(), "run", resume=True, **QUICK)
    assert torch.equal(weights("run"), before)
    assert len(iv.train(rod(), "run", resume=True, iterations=50, **QUICK).history) == 50
    assert len(iv.train(rod(), "run", overwrite=True, iterations=2, **QUICK).history) == 2
    assert Path("run/notes.txt").read_text() == "mine"


def test_a_run_opens_after_it_is_moved_and_its_mesh_is_gone():
    shutil.copy(ROOT / "meshes/disc.msh", "mine.msh")
    objective = iv.train(heat2d, "run", mesh="mine.msh", iterations=2, **QUICK).summary["objective"]
    Path("mine.msh").unlink()
    Path("run").rename("ailleurs é")
    assert iv.evaluate("ailleurs é", **QUICK).summary["objective"] == objective
    assert len(iv.train(heat2d, "ailleurs é", resume=True, iterations=3, **QUICK).history) == 3
    for path in Path("ailleurs é").glob("*.safetensors"):
        content = path.read_bytes()
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        assert json.loads(header["__metadata__"]["idvrl"])["format"] == 3


CASES = {
    "fnn": lambda: rod(actuators=[iv.Actuator(formula=1, min=0, max=9)]),
    "cnn": lambda: heat2d.replace(duration=0.2),
    "rnn": rod,
}


@pytest.mark.parametrize("kind", CASES)
def test_a_loaded_policy_gives_the_runs_controls_and_exports(kind):
    run = iv.train(CASES[kind](), policy=kind, time_input=True, iterations=15, **QUICK)
    policy, memory = iv.load_policy(run), None
    recorded = np.loadtxt(run.path / "controls.csv", delimiter=",", skiprows=1)[:, 1:]
    for field, t, applied in zip(run.field(), run.times, recorded, strict=False):
        control, memory = policy(field, t, memory) if kind == "rnn" else (policy(field, t), None)
        np.testing.assert_allclose(control, applied, atol=1e-4 * np.abs(recorded).max())

    fields = torch.tensor(run.field()).float()
    extra = (torch.tensor(0.1), *([torch.zeros(1, 3, 32)] if kind == "rnn" else []))
    torch.export.save(torch.export.export(policy, (fields[:3], *extra)), "policy.pt2")
    torch.testing.assert_close(
        torch.export.load("policy.pt2").module()(fields[3:6], *extra), policy(fields[3:6], *extra)
    )
    with pytest.raises(iv.InputError, match="depends on time"):
        policy(run.field()[0])
    with pytest.raises(iv.InputError, match="must have shape"):
        policy(np.zeros(5), 0.0)


def test_damaged_and_newer_runs_are_named():
    run = iv.train(rod(), "run", iterations=1, **QUICK)
    Path("run/policy.safetensors").write_bytes(b"cut short")
    with pytest.raises(iv.InputError, match=r"policy\.safetensors: the file is damaged"):
        iv.load_policy(run)
    Path("run/run.json").write_text('{"format": 99}')
    with pytest.raises(iv.InputError, match="needs a newer idvrl-fem"):
        iv.evaluate(run)
