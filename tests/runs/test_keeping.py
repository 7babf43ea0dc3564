"""No finished run is lost unasked, and no file of the user's is changed."""

import errno
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest

import idvrl_fem as iv
from idvrl_fem.api import training
from idvrl_fem.jobs import training_loop
from idvrl_fem.jobs.schemes import TooStiff
from idvrl_fem.jobs.setups import ProblemSetup
from idvrl_fem.learning.paired.trainer import PairedTrainer
from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import claimed
from idvrl_fem.runs.storage import read_arrays
from tests.helpers import QUICK, ROOT, idvrl, python, rod
from tests.runs.test_runs import wait_for

pytestmark = pytest.mark.usefixtures("few_rollouts")
BRIEF = QUICK | {"iterations": 2}


def tiny(name="rod", **changes):
    return rod(name=name, duration=0.06, sensors=iv.Sensors(lattice=[5]), **changes)


def contents(path):
    files = (it for it in Path(path).rglob("*") if it.is_file())
    return {it: it.read_bytes() for it in files if not any(p[0] == "." for p in it.parts)}


def test_overwrite_and_resume_go_by_what_a_folder_holds():
    iv.train(tiny(), **BRIEF)
    other = contents(iv.train(tiny("rod-2"), **BRIEF).path)
    assert iv.train(tiny(), overwrite=True, seed=3, **BRIEF).path == Path("runs/rod")
    assert iv.train(tiny(), resume=True, iterations=3, **QUICK).path == Path("runs/rod")
    assert contents("runs/rod-2") == other


def test_an_overwrite_that_diverges_keeps_the_good_run(monkeypatch):
    before = contents(iv.train(tiny(), "run", **BRIEF).path)
    monkeypatch.setattr(PairedTrainer, "conclude", mock.Mock(side_effect=iv.DivergenceError("off")))
    with pytest.raises(iv.DivergenceError, match="diverged"):
        iv.train(tiny(), "run", overwrite=True, seed=1, **BRIEF)
    assert contents("run").items() >= before.items()
    result = idvrl("export", "run/diverged", "--to", "c")
    assert "diverged: off" in result.stderr
    assert "diverged: off" in Path("controller/controller.txt").read_text()


def test_a_full_disk_leaves_a_finished_run_whole(monkeypatch):
    before = contents(iv.train(tiny(), "run", **BRIEF).path)
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=OSError(errno.ENOSPC, "full")))
    assert idvrl("train", "run", "--resume", "--iterations=3").exit_code == 1
    assert contents("run") == before


def test_jobs_that_start_together_get_folders_of_their_own():
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda seed: iv.train(tiny(), seed=seed, **BRIEF), (1, 2)))
        assert [it.summary["seed"] for it in runs] == [1, 2]
        again = list(pool.map(lambda seed: iv.evaluate(runs[0], seed=seed, **QUICK), (3, 4)))
    assert [it.summary["seed"] for it in again] == [3, 4]


def test_a_job_keeps_its_folder_when_it_starts_again_with_implicit_steps(monkeypatch):
    schemes, whole = [], training.train_to_the_end

    def watched(*given):
        with pytest.raises(iv.InputError, match="in use"), claimed(Path("run")):
            pass
        schemes.append(given[3]["nonlinear"])
        whole(*given)

    def stiff_at_first(setup, policy, may_restart=True):
        if policy and len(schemes) == 1:
            raise TooStiff

    monkeypatch.setattr(training, "train_to_the_end", watched)
    stiff = iv.Heat(diffusivity=0.5, heating="-u^3")
    problem = rod(equation=stiff)
    monkeypatch.setattr(ProblemSetup, "watch", stiff_at_first)
    iv.train(problem, "run", iterations=4, **QUICK)
    assert schemes == ["explicit", "implicit"]


def test_the_users_files_stay_whatever_their_names():
    Path("here/paraview").mkdir(parents=True)
    Path("here/targets.csv").write_text("t,wanted\n0,1\n1,2\n")
    Path("here/paraview/frame_mine.vtu").write_text("mine")
    mine = contents("here")
    problem = tiny(targets=[iv.Target(value="here/targets.csv", weight=2000.0)])
    for _ in range(2):
        run = iv.train(problem, "here", overwrite=True, **BRIEF)
        assert contents("here").items() >= mine.items()
    assert (run.path / "idvrl-targets.csv").exists()
    Path("here/controls.csv").write_text("edited by hand")
    iv.train(problem, "here", overwrite=True, **BRIEF)
    assert Path("here/controls.csv").read_text() == "edited by hand"


@pytest.mark.parametrize("record", ["", "{}", '{"format": 3}'])
def test_a_checkpoint_is_not_adopted_without_its_record(record):
    iv.train(tiny(), "run", **BRIEF)
    Path("run/run.json").write_text(record)
    with pytest.raises(iv.InputError):
        iv.train(tiny("other"), "run", resume=True, iterations=3, **QUICK)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_policy_that_is_half_zeros_is_refused(is_old):
    if is_old:
        shutil.copytree(ROOT / "tests/fixtures/format1/fnn", "run")
    else:
        iv.train(tiny(), "run", **BRIEF)
    content = Path("run/policy.safetensors").read_bytes()
    half = len(content) // 2
    Path("run/policy.safetensors").write_bytes(content[:-half] + bytes(half))
    with pytest.raises(iv.InputError, match="damaged"):
        iv.export_policy("run", "out", to="c")


def test_a_stopped_run_says_so_wherever_it_is_used(capsys):
    with pytest.raises(ZeroDivisionError):
        iv.train(tiny(), "run", callback=lambda *_: 1 / 0, **BRIEF)
    iv.export_policy("run", "out", to="c")
    assert "not finished" in capsys.readouterr().err
    assert "not finished" in Path("out/controller.txt").read_text()
    assert "not finished" in iv.evaluate("run", **QUICK).summary["warnings"][0]


def test_a_file_that_is_open_elsewhere_is_replaced_once_it_is_free(monkeypatch):
    replace, refusals = os.replace, iter(range(3))

    def as_on_windows(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "it is open")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert iv.train(tiny(), **BRIEF).summary["iterations"] == 2


JOB = ["-m", "problems.heat2d", "--backend=fd", "--iterations=1", "--rollouts=8", "--out=run"]


@pytest.mark.slow
def test_sigterm_while_drawing_ends_the_renderer_and_keeps_the_results():
    job, deadline = python(*JOB, wait=False), time.monotonic() + 200
    wait_for(Path("run", folder.ASIDE, folder.SCENE), job)
    while not (children := psutil.Process(job.pid).children()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    job.send_signal(signal.SIGTERM)
    assert "Interrupted" in job.communicate(timeout=60)[1]
    assert (job.returncode, psutil.wait_procs(children, timeout=5)[1]) == (130, [])
    assert iv.Run("run").summary["iterations"] == 1


@pytest.mark.slow
def test_a_reader_that_goes_away_does_not_end_the_training():
    job = python(*JOB, "--no-plots", wait=False, PYTHONUNBUFFERED="1")
    job.stdout.readline()
    job.stdout.close()
    assert (job.wait(timeout=200), "Traceback" in job.stderr.read()) == (0, False)
    assert iv.Run("run").summary["iterations"] == 1


class Killed(BaseException):
    pass


def failing(fault, after):
    """From the write of this number on. A job that was killed can do nothing more at all."""
    calls = iter(range(after))

    def instead_of(real):
        def call(*given, **more):
            if next(calls, None) is None:
                raise fault
            return real(*given, **more)

        return call

    names = ("fsync", "replace", "rename", *(("unlink", "rmdir") if fault is Killed else ()))
    return mock.patch.multiple(os, **{it: instead_of(getattr(os, it)) for it in names})


def finished_runs():
    """Each one's problem, seed and length, after all of it has been read."""
    found = {}
    for path in (*Path("runs").glob("*"), Path("here")):
        if folder.file_in(path, folder.SUMMARY).is_file():
            run = iv.Run(path)
            summary = run.summary
            assert (run.problem.name, run.problem.training.seed) == (
                summary["problem"],
                summary["seed"],
            )
            assert len(run.history) == summary["iterations"]
            assert np.isfinite(iv.load_policy(run)(run.field())).all()
            assert read_arrays(folder.file_in(path, folder.SCENE))[0]
            found[path] = summary["problem"], summary["seed"], summary["iterations"]
    return found


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(it, marks=pytest.mark.slow) for it in range(1, 5))]
)
def test_any_sequence_of_jobs_and_faults(seed, monkeypatch):
    monkeypatch.setattr(training_loop, "_pause_after", lambda saving: 0)
    random, names = np.random.default_rng(seed), ["rod", "rod-2", "rod_2", "rod-evaluation"]
    for name in ("here/targets.csv", "here/paraview/frame_0000.vtu", "runs/rod-3/report.html"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")
    mine, before, endings = contents("."), {}, set()
    for turn in range(40 if seed else 16):
        name, out = str(random.choice(names)), random.choice([None, None, "here"])
        action = random.choice(["train", "resume", "overwrite", "overwrite", "evaluate"])
        fault = random.choice([Killed, KeyboardInterrupt, OSError(errno.ENOSPC, "full")])
        after = int(random.choice([random.integers(70), 10**6]))
        ending = "failed"
        with suppress(Killed, KeyboardInterrupt, OSError, iv.InputError), failing(fault, after):
            if action == "evaluate" and before:
                iv.evaluate(random.choice(sorted(before)), out, **QUICK)
            elif action == "resume":
                iv.train(tiny(name), out, resume=True, iterations=2 + turn // 8, **QUICK)
            else:
                iv.train(tiny(name), out, overwrite=action == "overwrite", seed=turn, **BRIEF)
            ending = "done"
        endings.add(ending)
        now = finished_runs()
        assert contents(".").items() >= mine.items()
        for path, was in before.items():
            is_meant = path == Path(out) if out else was[0] == name
            if action == "overwrite" and is_meant:
                assert now[path] in (was, (name, turn, 2))
            elif action == "resume" and is_meant:  # Perhaps an overwrite that had been stopped.
                assert now[path][0] in (was[0], name)
            else:
                assert now[path] == was
        before = now
    assert (endings, bool(before)) == ({"done", "failed"}, True)
