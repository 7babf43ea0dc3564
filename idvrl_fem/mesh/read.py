"""Read a mesh file of any supported format."""

from os import PathLike
from pathlib import Path
from typing import Any, get_args
from weakref import WeakKeyDictionary

from idvrl_fem.mesh.formats.choose import read_raw
from idvrl_fem.mesh.mesh import Join, Mesh
from idvrl_fem.mesh.source import load
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.shipped import own_or_shipped

# Where each mesh that was read from a file came from.
FILES: WeakKeyDictionary[Mesh, tuple[Path, Join]] = WeakKeyDictionary()


def is_in_memory(mesh: Any) -> bool:
    """Whether it is PyVista's or meshio's."""
    return any(it.__module__.startswith(("pyvista.core", "meshio")) for it in type(mesh).__mro__)


def read_mesh(path: Any, *, join: Join = "auto") -> Mesh:
    """Read, repair and check a mesh. `path` may also name a shipped mesh, such as `l_shape`,
    or be a mesh of PyVista's or meshio's.

    Where several nodes lie at one place, `join="auto"` joins separate parts and leaves a slit
    within a part open. "all" and "none" do the same everywhere.
    Raises `InputError`, with the cause, for a fault that is not harmless.
    """
    from idvrl_fem.mesh.repair import repair  # SciPy would slow `--help`.

    if join not in get_args(Join):
        raise InputError(unknown_name("join", str(join), get_args(Join)))
    if is_in_memory(path):
        from idvrl_fem.mesh.formats.vtk import from_memory

        try:
            return repair(from_memory(path), join)
        except ValueError as error:
            raise InputError(f"the {type(path).__name__}: {error}") from None
    if not isinstance(path, str | PathLike):
        raise InputError(f"give a mesh file, or a mesh of PyVista or meshio, not {path!r:.60}")
    path = own_or_shipped(path if isinstance(path, str) else Path(path), "meshes", ".msh")
    try:
        mesh = repair(read_raw(load(path)), join)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the mesh file: {error.strerror}") from None
    FILES[mesh] = path.resolve(), join
    return mesh
