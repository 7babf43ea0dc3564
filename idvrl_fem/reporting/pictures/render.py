"""Draw a scene with whatever works on this machine."""

import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import matplotlib
import numpy as np

from idvrl_fem.reporting.pictures import fonts, matplotlib_view, style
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
        plain = {"text.parse_math": False, "text.usetex": False, "font.family": families}
        with (
            matplotlib.rc_context(cast(Any, plain)),
            muted("matplotlib.font_manager"),  # A font may lack a weight.
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
        ):
            warnings.filterwarnings("ignore", "Glyph")
            yield


def _run_pyvista(module: str, *paths: Path, timeout: float | None) -> bool:
    arguments = [str(path.absolute()) for path in paths]
    return run_module(f"idvrl_fem.reporting.pictures.{module}", arguments, timeout) is None


def draw(scene: Scene, picture: Path, animation: Path | None = None) -> str:
    """Returns the name of the library that drew."""
    scene = style.stretched(scene)
    if not scene.is_line:
        with tempfile.TemporaryDirectory() as scratch:
            scene.save(source := Path(scratch, "scene"))
            if _run_pyvista(
                "pyvista_view", source, picture, *filter(None, [animation]), timeout=600
            ):
                return "PyVista"
    with names_as_text(style.words_of(scene)):
        matplotlib_view.write(scene, picture, animation)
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
    if not _run_pyvista("window", scene_file.parent, timeout=None):
        raise InputError(f"PyVista could not open a window, which needs OpenGL. {instead}")
