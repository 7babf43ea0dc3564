import socket
from pathlib import Path

import psutil
import pytest
import torch
from safetensors.torch import load_file

import idvrl_fem as iv
from tests.helpers import ROOT, idvrl, python
from tests.runs.test_runs import wait_for

JOB = ["-m", "problems.heat1d", "--backend=fd", "--rollouts=22", "--no-plots"]


def torchrun(*arguments, job=JOB, wait=True, **environment):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = socket.if_indextoname(1)
    return python(
        "-m",
        "torch.distributed.run",
        *launch,
        *job,
        *arguments,
        wait=wait,
        GLOO_SOCKET_IFNAME=loopback,
        **environment,
    )


@pytest.mark.slow
def test_two_ranks_give_one_ranks_update():
    """Two steps into polishing: every layer has a gradient, and round-off has not grown."""
    assert idvrl("train", "heat1d", *JOB[2:], "--iterations=16", "--out=long").exit_code == 0
    before = 16 - int(load_file("long/checkpoint.safetensors")["polish.iterations"])
    options = [f"--iterations={before + 2}"]
    assert idvrl("train", "heat1d", *JOB[2:], *options, "--out=one").exit_code == 0
    done = torchrun(*options, "--out=two")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Saved in") == 1
    one, two = (load_file(f"{run}/checkpoint.safetensors") for run in ("one", "two"))
    assert one["adam.0.exp_avg"].any()
    for name in one:
        if name.startswith(("adam", "policy.linear", "policy.network")):
            bound = 2e-4 * float(one[name].abs().max()) if one[name].numel() else 0
            torch.testing.assert_close(two[name], one[name], rtol=0, atol=bound, msg=name)
    torch.testing.assert_close(two["history"], one["history"], rtol=1e-6, atol=0)


@pytest.mark.slow
def test_a_killed_rank_ends_the_job_and_it_resumes():
    job = torchrun("--iterations=100000", "--out=cut", wait=False)
    wait_for("cut/policy.safetensors", job)
    ranks = psutil.Process(job.pid).children()
    next(rank for rank in ranks if rank.environ()["RANK"] == "1").kill()
    job.communicate(timeout=60)
    assert job.returncode != 0
    assert not any(rank.is_running() for rank in ranks)
    before = iv.Run("cut").history
    done = torchrun(f"--iterations={len(before) + 20}", "--out=cut", "--resume")
    assert "Resuming after iteration" in done.stdout, done.stderr
    assert (iv.Run("cut").history[: len(before)] == before).all()
    assert iv.Run("cut").summary["objective"] < 700


OWN_NETWORK = """
import os, torch, idvrl_fem as iv
from safetensors.torch import save_file
from tests.helpers import rod
torch.manual_seed(int(os.environ["RANK"]))
network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 2))
iv.train(rod(), "run", network=network, iterations=2, engine=os.environ["ENGINE"], plots=False)
save_file(network.state_dict(), "rank" + os.environ["RANK"])
"""
SRUN = {"SLURM_JOBID": "7", "SLURM_JOB_ID": "7", "SLURM_NODELIST": "n1", "SLURM_STEP_ID": "0"}


@pytest.mark.parametrize(
    "engine", ["skfem", pytest.param("firedrake", marks=pytest.mark.firedrake)]
)
@pytest.mark.slow
def test_ranks_under_srun_share_the_users_network(engine):
    Path("job.py").write_text(OWN_NETWORK)
    done = torchrun(job=["job.py"], ENGINE=engine, PYTHONPATH=str(ROOT), **SRUN)
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(load_file("rank0"), load_file("rank1"), rtol=0, atol=0)


@pytest.mark.slow
def test_two_ranks_search_as_one_does():
    Path("front.toml").write_text(
        """
        format = 3
        mesh = { size = [1.5], points = 13 }
        duration = 5.0
        time_step = 0.1
        training = { time_input = true, rollouts = 16, iterations = 12, engine = "skfem" }
        equation = { type = "heat", diffusivity = 0.08, heating = "4 * u * (1 - u) * (u - 0.3)" }
        actuators = [{ center = 0.0, width = 0.2, price = 2.0 }]
        targets = [{ value = 1.0, weight = 1.0 }]
        noise = { rho = 5000.0 }
        """
    )
    Path("job.py").write_text("from idvrl_fem.cli.main import main; main()")
    job = ["job.py", "train", "front.toml", "--no-plots"]
    assert idvrl(*job[1:], "--out=one").exit_code == 0
    done = torchrun("--out=two", job=job)
    assert done.returncode == 0, done.stderr
    one, two = iv.Run("one"), iv.Run("two")
    assert "search" in [it["name"] for it in one.summary["stages"]]
    assert two.history == pytest.approx(one.history, rel=1e-5)
    assert two.summary["simulated_steps"] == one.summary["simulated_steps"]
