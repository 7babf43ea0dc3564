"""Draw a scene with whatever works on this machine."""

import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from idvrl_fem.reporting.pictures import fonts, matplotlib_view, style
from idvrl_fem.reporting.pictures.canvas import Canvas
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import read_arrays, read_bytes
from idvrl_fem.runtime.children import run_module
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import muted

_DRAWING = threading.RLock()  # All threads share Matplotlib's settings.
OPENGL_ADVICE = "on Debian and Ubuntu: apt-get install libosmesa6 libegl1 libgl1"


@contextmanager
def names_as_text(*names: object) -> Iterator[None]:
    """Keep Matplotlib from typesetting users' names, and give it fonts for their letters."""
    with _DRAWING:
        families = [*matplotlib.rcParams["font.family"], *fonts.families_for(repr(names))]
        plain: dict[Any, Any] = {
            "text.parse_math": False,
            "text.usetex": False,
            "font.family": families,
        }
        plain["pdf.fonttype"] = 42  # Publishers refuse the other kind.
        with (
            matplotlib.rc_context(plain),
            muted("matplotlib.font_manager"),  # A font may lack a weight.
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
        ):
            warnings.filterwarnings("ignore", "Glyph")
            yield


def with_pyvista(scene: Scene, files: list[Path], frames: list[int]) -> bool:
    """Whether it could draw them. The movies among them show these `frames`."""
    for path in files:
        style.make_room(path)
    with tempfile.TemporaryDirectory() as scratch:
        scene.save(source := Path(scratch, "scene"))
        arguments = [str(source), ",".join(map(str, frames)), *(str(it.absolute()) for it in files)]
        return run_module(f"{__package__}.pyvista_view", arguments, timeout=600) is None


def plotter_of(scene: Scene) -> Any:
    """Nothing is rendered until it is shown."""
    from idvrl_fem.reporting.pictures.pyvista_view import View

    return View(scene, off_screen=None if has_display() else True).plotter


def draw(scene: Scene, picture: Path) -> str:
    """Returns the name of the library that drew."""
    scene = style.stretched(scene)
    if not scene.is_line and with_pyvista(scene, [picture], [0]):
        return "PyVista"
    with names_as_text(style.words_of(scene)):
        style.save(matplotlib_view.draw(scene, Canvas()), picture)
    return "Matplotlib"


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY"))


def open_window(scene_file: Path) -> None:
    Scene.load(scene_file)  # A damaged file should say so, and not blame OpenGL.
    read_arrays(scene_file.with_name(folder.FIELDS))
    read_bytes(scene_file.with_name(folder.CONTROL_TABLE))
    instead = f"Open report.html in {scene_file.parent}, or its fields.pvd in ParaView"
    if not has_display():
        raise InputError(f"there is no display to open a window on. {instead}")
    if run_module(f"{__package__}.window", [str(scene_file.parent.absolute())], None):
        raise InputError(f"PyVista could not open a window, which needs OpenGL. {instead}")
