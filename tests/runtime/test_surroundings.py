"""Launchers, containers and file systems."""

import errno
import os
import shutil
from pathlib import Path

import psutil
import pytest

import idvrl_fem as iv
from idvrl_fem.runtime import caches, limits
from tests.helpers import ENGINES, QUICK, ROOT, idvrl, python, rod
from tests.runtime.test_distributed import SRUN


@pytest.mark.parametrize(
    ("environment", "cause"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "2"}, "torchrun --standalone --nproc-per-node 2"),
        ({"PMI_SIZE": "3"}, "torchrun --standalone --nproc-per-node 3"),
        ({"WORLD_SIZE": "2"}, "lacks RANK"),
        ({"WORLD_SIZE": "two"}, "WORLD_SIZE must be a count"),
        (
            {"WORLD_SIZE": "2", "RANK": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"},
            "RANK must",
        ),
    ],
)
def test_a_wrong_launch_is_refused(monkeypatch, environment, cause):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    result = idvrl("train", "heat1d")
    assert (result.exit_code, cause in result.stderr, Path("runs").exists()) == (2, True, False)


@pytest.mark.firedrake
def test_petsc_starts_under_srun_and_leaves_its_variables():
    code = "import os, idvrl_fem.compute.petsc; print(os.environ['SLURM_STEP_ID'])"
    assert python("-c", code, **SRUN).stdout == "0\n"


@pytest.mark.firedrake
def test_firedrake_writes_and_reads_checkpoints():
    from idvrl_fem.spaces.firedrake_import import firedrake as fd

    mesh = fd.UnitSquareMesh(2, 2, name="square")
    with fd.CheckpointFile("mesh.h5", "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile("mesh.h5", "r") as file:
        assert file.load_mesh("square").num_cells() == 8


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/\n", {"memory.max": 5}),
        ("0::/job/step/task\n", {"job/memory.max": 5, "job/step/task/memory.max": "max"}),
        ("0::/job/step\n", {"job/memory.max": 9, "job/step/memory.max": 5, "other/memory.max": 1}),
        ("4:cpu,memory:/job/step\n3:pids:/\n", {"memory/job/memory.limit_in_bytes": 5}),
        ("4:memory:/docker/unseen\n0::/\n", {"memory/memory.limit_in_bytes": 5}),
    ],
)
def test_every_enclosing_cgroup_limits_the_memory(membership, files):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, content in (files | {"proc/self/cgroup": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{content}".strip() + "\n")
    assert min(limits._group_limits(Path())) == 5


def test_ranks_on_one_machine_share_its_memory(monkeypatch):
    need = min([psutil.virtual_memory().total, *limits._group_limits(Path("/"))]) / 4
    limits.check_memory(need, "this", "mend it")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    with pytest.raises(iv.InputError, match="on each of 4 ranks"):
        limits.check_memory(need, "this", "mend it")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    Path("run").mkdir()
    Path("run/.lock").touch()  # From a job that was killed.
    assert iv.train(rod(), "run", iterations=1, **QUICK).summary["iterations"] == 1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_neither_the_package_nor_the_home_is_writable(engine, monkeypatch):
    """Permissions would not stop root, so files stand where the caches' folders would be."""
    shutil.copytree(ROOT / "idvrl_fem", "idvrl_fem", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("idvrl_fem/compute/__pycache__", "home"):
        Path(name).touch()
    for name in [name for name in os.environ if "CACHE" in name]:
        monkeypatch.delenv(name)
    code = f"""
import os, numpy as np
os.access = lambda path, mode, real=os.access: mode != os.W_OK and real(path, mode)
import idvrl_fem.learning.trainer
from idvrl_fem import box
from idvrl_fem.compute.host import Host
from idvrl_fem.spaces.choose import make_space
out = np.zeros((3, 32))
Host("f8").operator(make_space(box(size=[2.0], points=3), "fem", "{engine}", 1).mass)(out + 1, out)
print(round(out[:, 0].sum(), 9))
"""
    Path("tmp").mkdir()
    done = python("-c", code, HOME=str(Path("home").absolute()), TMPDIR=str(Path("tmp").absolute()))
    assert done.stdout == "2.0\n", done.stderr
    assert list(Path("tmp").glob("idvrl-fem-cache-*/numba/*/*.nbi"))


def test_a_spare_cache_that_others_can_write_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    first = caches.spare_cache.__wrapped__()
    assert caches.spare_cache.__wrapped__() == first
    first.chmod(0o777)
    assert caches.spare_cache.__wrapped__() != first


def test_the_installed_click_meets_the_bound_that_errors_need():
    """Before 8.3, a context's resources did not see exceptions, so these were tracebacks."""
    assert '"click>=8.3"' in (ROOT / "pyproject.toml").read_text()
    assert idvrl("mesh", "absent.msh").exit_code == 2
