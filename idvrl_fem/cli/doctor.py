"""Try each engine, device and renderer for real."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

from idvrl_fem.compute.multigrid import has_petsc
from idvrl_fem.jobs.provenance import installed_version
from idvrl_fem.mesh.generate import box
from idvrl_fem.reporting.pictures import render
from idvrl_fem.reporting.scene_building import mesh_scene
from idvrl_fem.spaces.choose import HOW_TO_INSTALL

_ASSEMBLE = """
from idvrl_fem.mesh.generate import box
from idvrl_fem.spaces.choose import make_space
assert abs(make_space(box(size=[1, 2], points=3), "fem", "{engine}", 1).mass.sum() - 2) < 1e-9
"""


def _line(name: str, works: bool, detail: str, mend: str) -> str:
    return f"{name:20}{'works' if works else 'no':7}{detail if works else mend}"


def _engine(title: str, engine: str, package: str, mend: str) -> str:
    version = installed_version(package)
    # In a process of its own, since a broken MPI aborts.
    command = [sys.executable, "-c", _ASSEMBLE.format(engine=engine)]
    works = version is not None and subprocess.run(command, capture_output=True).returncode == 0
    return _line(title, works, version or "", ("installed but broken: " if version else "") + mend)


def examine() -> Iterator[str]:
    yield _engine("Firedrake", "firedrake", "firedrake", HOW_TO_INSTALL["firedrake"])
    yield _engine("DOLFINx", "dolfinx", "fenics-dolfinx", HOW_TO_INSTALL["dolfinx"])
    yield _engine("scikit-fem", "skfem", "scikit-fem", "pip install scikit-fem")
    yield _line(
        "PETSc solvers",
        has_petsc(),
        "petsc4py",
        "they come with either of the first two; PyAMG stands in",
    )
    yield _line("CPU", True, f"torch {torch.__version__}, {torch.get_num_threads()} threads", "")
    cuda = torch.cuda.is_available()
    mend = "needs an NVIDIA GPU and a CUDA build of torch: see pytorch.org"
    yield _line("CUDA", cuda, torch.cuda.get_device_name() if cuda else "", mend)
    with tempfile.TemporaryDirectory() as scratch:
        library = render.draw(
            mesh_scene(box(size=[1, 1], points=3), ""), Path(scratch, "trial.png")
        )
    opengl = library == "PyVista"
    mend = f"Matplotlib draws instead. PyVista needs OpenGL ({render.OPENGL_ADVICE})"
    yield _line("PyVista pictures", opengl, installed_version("pyvista") or "", mend)
    mend = "`idvrl show` needs OpenGL and a display, for example through ssh -X"
    yield _line("PyVista window", opengl and render.has_display(), "idvrl show RUN", mend)
