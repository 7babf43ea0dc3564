"""What differs elsewhere, as far as it can be played here."""

import importlib.util
import sys
import tomllib
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.ft2font import FT2Font
from packaging.requirements import Requirement
from PIL import Image
from scipy import sparse

import idvrl_fem as iv
from idvrl_fem.compute import choose
from idvrl_fem.compute.ordering import Dissection
from idvrl_fem.jobs.devices import CPU
from idvrl_fem.jobs.hierarchy import MeshHierarchy
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.reporting.pictures import fonts
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.spaces.skfem_space import SkfemSpace
from tests.helpers import QUICK, ROOT, rod
from tests.runtime.test_distributed import torchrun


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [("linux", "x86_64", True), ("linux", "aarch64", False), ("win32", "AMD64", False)],
)
def test_pymetis_is_required_only_where_it_has_a_wheel(system, machine, has_wheel):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [marker] = (it.marker for it in map(Requirement, listed) if it.name == "pymetis")
    assert marker.evaluate({"sys_platform": system, "platform_machine": machine}) is has_wheel


def test_without_any_multigrid_the_solver_is_direct(monkeypatch):
    find = importlib.util.find_spec
    absent = ("pyamg", "petsc4py")
    monkeypatch.setattr(importlib.util, "find_spec", lambda it: None if it in absent else find(it))
    monkeypatch.setattr(choose, "_MULTIGRID_WORK", 0)
    mesh = iv.box(size=[1.0] * 3, points=30)
    assert build_plant(rod(mesh=mesh, actuators=[], targets=[])).solver.method == "direct"
    with pytest.raises(iv.InputError, match="pip install pyamg"):
        iv.simulate(rod(), solver="multigrid", **QUICK)


@pytest.mark.parametrize("points", [[500], [60, 60], [14, 14, 14]])
def test_the_order_without_metis_is_nearly_as_good(points, monkeypatch):
    pytest.importorskip("pymetis")
    mass = SkfemSpace(iv.box(size=[1.0] * len(points), points=points), 1).mass
    matrix = sparse.block_diag([mass, mass, sparse.eye_array(100)], format="csr")
    best = Dissection(matrix).size(np.inf)[0]
    monkeypatch.setitem(sys.modules, "pymetis", None)
    ours = Dissection(matrix)
    assert sorted(ours.order) == list(range(matrix.shape[0]))
    assert ours.size(np.inf)[0] < 2.5 * best


@pytest.mark.parametrize("fault", ["old", "complex"])
def test_auto_falls_back_from_a_firedrake_that_does_not_work(fault, monkeypatch):
    class Broken(SkfemSpace):
        engine = "firedrake"

        def assemble(self, *given):
            if fault == "old":
                raise AttributeError("it has no interpolate")
            return 1j * super().assemble(*given)

    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda it: it == "firedrake" or find(it))
    stand_in = types.SimpleNamespace(FiredrakeSpace=Broken, FiredrakeGeometry=None)
    for name in ("firedrake_space", "native.firedrake_geometry"):
        monkeypatch.setitem(sys.modules, f"idvrl_fem.spaces.{name}", stand_in)
    found = iv.simulate(rod(), engine="auto", verbose=False)
    assert "using scikit-fem" in found.warnings[0]


def test_a_finer_mesh_stays_on_the_device_of_the_coarse_one():
    problem = rod(mesh=iv.box(size=[1.0], points=400))
    problem = problem.replace(training=problem.training.replace(coarsen=20))
    devices = iter(["cpu", "host"])  # The first is torch's.
    meshes = MeshHierarchy(
        problem, build_plant(problem), lambda it: (FieldSimulator(it, next(devices)), CPU), 0, 20
    )
    coarse = meshes.simulator.unknowns
    meshes.refine()
    assert (meshes.simulator.unknowns > coarse, meshes.simulator.takes_tensors) == (True, True)


class Elsewhere(torch.Tensor):
    """Like a CUDA tensor, it must be moved before NumPy can read it."""

    def __array__(self, *given, **more):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")

    numpy = __array__

    def cpu(self):
        return self.as_subclass(torch.Tensor)


class Decay:
    steps, time_step, gram, observation_shape = 10, 0.1, np.eye(1), (1,)

    def __init__(self, given_as):
        self._given_as = given_as

    def reset(self, seed, rollouts):
        self._state = np.ones((len(rollouts), 1))
        return self._given_as(self._state)

    def step(self, control):
        self._state = 0.9 * self._state + 0.1 * np.asarray(control)
        return self._given_as(self._state), self._given_as(self._state[:, 0] ** 2)


def test_a_black_box_may_return_tensors_on_any_device():
    plain, other = (
        iv.train_black_box(Decay(it), iterations=12, rollouts=8, plots=False, verbose=False)
        for it in (np.array, lambda it: torch.tensor(it).as_subclass(Elsewhere))
    )
    assert other.summary["objective"] == plain.summary["objective"]


CALLERS_GROUP = """
import torch.distributed as distributed, idvrl_fem as iv
from tests.helpers import QUICK, rod
distributed.init_process_group("gloo")

def refuse(*given):
    raise RuntimeError("No backend type associated with device type cpu")

for name in ("all_reduce", "broadcast"):
    def only_in_another(*given, group=None, real=getattr(distributed, name), **more):
        return real(*given, group=group or refuse(), **more)
    setattr(distributed, name, only_in_another)
iv.train(rod(), "run", iterations=2, **QUICK)
distributed.barrier()
distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_ranks_do_not_use_the_callers_group_which_may_be_nccl():
    Path("job.py").write_text(CALLERS_GROUP)
    done = torchrun(job=["job.py"], PYTHONPATH=str(ROOT))
    assert done.returncode == 0, done.stderr
    assert iv.Run("run").summary["iterations"] == 2


def test_excel_is_told_the_encoding_of_other_letters():
    for name, mark in (("加熱器", True), ("heater", False)):
        iv.simulate(rod(actuators=[iv.Actuator(name=name, formula=1)]), out=name, **QUICK)
        table = Path(name, "controls.csv")
        assert table.read_bytes().startswith(b"\xef\xbb\xbf") is mark
        assert name in table.read_text("utf-8-sig")


def test_letters_that_the_usual_font_lacks_come_from_another(monkeypatch):
    import matplotlib

    # Matplotlib ships a font with letters that its usual one lacks, as it lacks Chinese ones.
    other = str(Path(matplotlib.get_data_path(), "fonts/ttf/STIXGeneral.ttf"))
    letters = sorted(
        set(FT2Font(other).get_charmap()) - set(FT2Font(fonts.own_font()).get_charmap())
    )
    names = [it for it in map(chr, letters) if it.isalpha()][:2]
    monkeypatch.setattr(fonts.font_manager, "findSystemFonts", lambda: [other])
    pictures = []
    for name in names:
        found = iv.simulate(rod(actuators=[iv.Actuator(name=name, formula=1)]), **QUICK)
        found.plot("controls", file="chart.png")
        pictures.append(np.array(Image.open("chart.png")))
    assert (fonts.fonts_for(names[0]), (pictures[0] != pictures[1]).any()) == ([other], True)
