"""Choose the space that the settings ask for."""

import importlib.util

import numpy as np

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.finite_difference import FiniteDifferenceSpace
from idvrl_fem.spaces.space import Space

ENGINE_TITLES = {"firedrake": "Firedrake", "skfem": "scikit-fem", "fd": "finite differences"}

_log = Log(__name__)


def _tried(space: Space) -> Space:
    """Both are needed anyway, and are kept."""
    if np.iscomplexobj(space.mass) or np.iscomplexobj(space.quadrature.weights):
        raise TypeError("it is built for complex numbers")
    return space


def make_space(
    mesh: Mesh,
    backend: str,
    engine: str,
    degree: int,
    continuous: bool = True,
    own_cells: bool = False,
) -> Space:
    """With `engine="auto"`, Firedrake if it is installed, and otherwise scikit-fem."""
    is_plain = degree <= 2 and continuous and not own_cells
    if not is_plain and (backend == "fd" or engine == "skfem"):
        raise InputError("degree 3, --element dg and --cells own need --backend fem on Firedrake")
    if backend == "fd":
        return FiniteDifferenceSpace(mesh, degree)
    is_needed = engine == "firedrake" or not is_plain
    if is_needed or (engine == "auto" and importlib.util.find_spec("firedrake")):
        try:
            from idvrl_fem.spaces.firedrake_space import FiredrakeSpace
            from idvrl_fem.spaces.native.from_mesh import native_space

            if not is_needed:
                return _tried(FiredrakeSpace(mesh, degree))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # A broken PETSc, or an old release, raises anything.
            if is_needed:
                instead = "--engine skfem" if is_plain else "P1 or P2 on simplices"
                raise InputError(
                    f"Firedrake cannot be imported ({error}). Install it with "
                    f"scripts/install-firedrake.sh, or use {instead}"
                ) from None
            _log.warning("Firedrake is installed but does not work (%s): using scikit-fem", error)
        else:
            if is_plain:
                return FiredrakeSpace(mesh, degree)
            return native_space(mesh, degree, continuous, own_cells)
    from idvrl_fem.spaces.skfem_space import SkfemSpace

    return SkfemSpace(mesh, degree)
