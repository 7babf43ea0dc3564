import pytest
import torch

import idvrl_fem as iv
from tests.cli.test_problems import NAMES
from tests.helpers import idvrl, python


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train absent.toml", "absent.toml: cannot read"),
        ("train heat2d --mesh absent.msh", "absent.msh: cannot read"),
        ("train heat2d --backend spectral", "'spectral' is not one of"),
        ("train heat2d --rollouts 1", "--rollouts"),
        ("train heat2d --learning-rate nan", "finite"),
        ("train heat2d --backend fd --mesh disc", "regular grid"),
        ("train heat2d --backend fd --degree 2", "degree 1 only"),
        ("train heat1d --mesh disc", "the problem is 1D"),
        (
            "train heat1d --backend fd --policy rnn --inner-product pointwise",
            "needs --policy fnn or cnn",
        ),
        ("train navier_stokes2d --degree 1", "--degree 2"),
        ("train heat2d --resolution 50000", "GB of memory"),
        ("train heat2d --rollouts 1000000000", "GB of memory"),
        ("train heat2d --resolution 1000 --rollouts 90000", "GB of memory"),
        ("train heat1d --backend fd --out /dev/null/run", "cannot write there"),
        ("evaluate nowhere", "not a run folder"),
        ("show nowhere", "not a run folder"),
        ("mesh disc --draw disc.txt", "must end in .png"),
        pytest.param(
            "train heat2d --device cuda",
            "no CUDA device",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU"),
        ),
    ],
)
def test_mistakes_exit_with_status_2_and_leave_nothing_behind(command, message, tmp_path):
    result = idvrl(*command.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_problem_module_fails_the_same_way():
    done = python("-m", "problems.heat2d", "--mesh", "absent.msh")
    assert (done.returncode, done.stderr.splitlines()) == (
        2,
        ["Error: absent.msh: cannot read the mesh file: No such file or directory"],
    )


def test_help_imports_nothing_slow():
    done = python("-X", "importtime", "-m", "problems.heat2d", "--help")
    assert "--inner-product" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {
        "torch",
        "numba",
        "scipy",
        "firedrake",
        "dolfinx",
        "matplotlib",
        "pyvista",
        "meshio",
    }


def test_list_names_everything():
    listing = idvrl("list").stdout
    assert all(name in listing for name in (*NAMES, "heated_bracket", "l_shape"))


@pytest.mark.slow
def test_doctor_tries_each_part():
    verdicts = {
        line[:20].strip(): line[20:].split()[0] for line in idvrl("doctor").stdout.splitlines()
    }
    assert verdicts["scikit-fem"] == verdicts["CPU"] == "works"
    assert verdicts["CUDA"] == ("works" if torch.cuda.is_available() else "no")
    assert {"Firedrake", "PyVista pictures", "PyVista window"} < set(verdicts)


def test_the_version():
    assert idvrl("--version").stdout == f"idvrl, version {iv.__version__}\n"
