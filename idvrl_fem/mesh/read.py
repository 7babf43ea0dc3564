"""Read a mesh file of any supported format."""

from pathlib import Path
from typing import get_args

from idvrl_fem.mesh.formats.choose import read_raw
from idvrl_fem.mesh.mesh import Join, Mesh
from idvrl_fem.mesh.source import load
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.shipped import own_or_shipped


def read_mesh(path: str | Path, *, join: Join = "auto") -> Mesh:
    """Read, repair and check a mesh. `path` may also name a shipped mesh, such as `l_shape`.

    Where several nodes lie at one place, `join="auto"` joins separate parts and leaves a slit
    within a part open. "all" and "none" do the same everywhere.
    Raises `InputError`, with the cause, for a fault that is not harmless.
    """
    from idvrl_fem.mesh.repair import repair  # SciPy would slow `--help`.

    if join not in get_args(Join):
        raise InputError(unknown_name("join", str(join), get_args(Join)))
    path = own_or_shipped(path, "meshes", ".msh")
    try:
        return repair(read_raw(load(path)), join)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the mesh file: {error.strerror}") from None
