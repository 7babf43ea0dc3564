import socket
from pathlib import Path

import psutil
import torch

import idvrl_fem as iv
from tests.helpers import python
from tests.test_runs import wait_for, weights

JOB = ["-m", "problems.heat1d", "--backend=fd", "--rollouts=22", "--no-plots"]


def torchrun(*arguments, wait=True):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = socket.if_indextoname(1)
    return python(
        "-m",
        "torch.distributed.run",
        *launch,
        *JOB,
        *arguments,
        wait=wait,
        GLOO_SOCKET_IFNAME=loopback,
    )


def first_moments(run):
    from safetensors.torch import load_file

    tensors = load_file(Path(run, "checkpoint.safetensors"))
    return torch.cat(
        [tensors[name].flatten() for name in sorted(tensors) if name.endswith("exp_avg")]
    )


def test_two_ranks_give_one_ranks_update():
    assert python(*JOB, "--iterations=3", "--out=one").returncode == 0
    done = torchrun("--iterations=3", "--out=two")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Saved in") == 1
    torch.testing.assert_close(first_moments("two"), first_moments("one"), rtol=0, atol=2e-6)
    torch.testing.assert_close(weights("two"), weights("one"), rtol=0, atol=2e-5)
    torch.testing.assert_close(iv.Run("two").history, iv.Run("one").history, rtol=1e-5, atol=0)


def test_a_killed_rank_ends_the_job_and_it_resumes():
    job = torchrun("--iterations=100000", "--out=cut", wait=False)
    wait_for("cut/policy.safetensors", job)
    ranks = psutil.Process(job.pid).children()
    next(rank for rank in ranks if rank.environ()["RANK"] == "1").kill()
    job.communicate(timeout=60)
    assert job.returncode != 0
    assert not any(rank.is_running() for rank in ranks)
    before = iv.Run("cut").history
    done = torchrun(f"--iterations={len(before) + 300}", "--out=cut", "--resume")
    assert "Resuming after iteration" in done.stdout, done.stderr
    assert (iv.Run("cut").history[: len(before)] == before).all()
    assert iv.Run("cut").summary["objective"] < 700
