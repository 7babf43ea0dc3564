"""Choose the space that the settings ask for."""

import importlib.util

import numpy as np

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.finite_difference import FiniteDifferenceSpace
from idvrl_fem.spaces.native.from_mesh import native_space
from idvrl_fem.spaces.native.geometry import Geometry
from idvrl_fem.spaces.simplex_space import SimplexSpace
from idvrl_fem.spaces.space import Space

ENGINE_TITLES = {
    "firedrake": "Firedrake",
    "dolfinx": "DOLFINx",
    "skfem": "scikit-fem",
    "fd": "finite differences",
}
# The libraries that speak UFL, in the order in which they are tried.
HOW_TO_INSTALL = {
    "firedrake": "run scripts/install-firedrake.sh from the repository, in this environment",
    "dolfinx": "make a conda environment from the repository's environment.yml",
}

_log = Log(__name__)


def _classes_of(engine: str) -> tuple[type[SimplexSpace], type[Geometry]]:
    if engine == "firedrake":
        from idvrl_fem.spaces.firedrake_space import FiredrakeSpace
        from idvrl_fem.spaces.native.firedrake_geometry import FiredrakeGeometry

        return FiredrakeSpace, FiredrakeGeometry
    from idvrl_fem.spaces.dolfinx_space import DolfinxSpace
    from idvrl_fem.spaces.native.dolfinx_geometry import DolfinxGeometry

    return DolfinxSpace, DolfinxGeometry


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
    """With `engine="auto"`, Firedrake or DOLFINx if it is installed, and otherwise scikit-fem."""
    is_plain = degree <= 2 and continuous and not own_cells
    if not is_plain and (backend == "fd" or engine == "skfem"):
        raise InputError(
            "degree 3, --element dg and --cells own need --backend fem on Firedrake or DOLFINx"
        )
    if backend == "fd":
        return FiniteDifferenceSpace(mesh, degree)
    is_needed = engine in HOW_TO_INSTALL or not is_plain
    if engine == "auto":
        installed = (it for it in HOW_TO_INSTALL if importlib.util.find_spec(it))
        engine = next(installed, "skfem" if is_plain else "firedrake")
    if engine != "skfem":
        try:
            plain, geometry = _classes_of(engine)
            if not is_needed:
                return _tried(plain(mesh, degree))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # A broken PETSc, or an old release, raises anything.
            title = ENGINE_TITLES[engine]
            if is_needed:
                instead = "--engine skfem" if is_plain else "P1 or P2 on simplices"
                raise InputError(
                    f"{title} cannot be imported ({error}). To install it, "
                    f"{HOW_TO_INSTALL[engine]}. Or use {instead}"
                ) from None
            _log.warning("%s is installed but does not work (%s): using scikit-fem", title, error)
        else:
            if is_plain:
                return plain(mesh, degree)
            return native_space(geometry, mesh, degree, continuous, own_cells)
    from idvrl_fem.spaces.skfem_space import SkfemSpace

    return SkfemSpace(mesh, degree)
