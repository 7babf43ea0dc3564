"""Choose the space that the settings ask for."""

import importlib.util
import logging

from idvrl_fem.errors import InputError
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.spaces.finite_difference import FiniteDifferenceSpace
from idvrl_fem.spaces.space import Space

ENGINE_TITLES = {"firedrake": "Firedrake", "skfem": "scikit-fem", "fd": "finite differences"}

_log = logging.getLogger(__name__)


def make_space(mesh: Mesh, backend: str, engine: str, degree: int) -> Space:
    """With `engine="auto"`, Firedrake if it is installed, and otherwise scikit-fem."""
    if backend == "fd":
        return FiniteDifferenceSpace(mesh, degree)
    if engine == "firedrake" or (engine == "auto" and importlib.util.find_spec("firedrake")):
        try:
            from idvrl_fem.spaces.firedrake_space import FiredrakeSpace
        except Exception as error:  # A broken PETSc or MPI raises more than ImportError.
            if engine == "firedrake":
                raise InputError(
                    f"Firedrake cannot be imported ({error}). Install it with "
                    "scripts/install-firedrake.sh, or use --engine skfem"
                ) from None
            _log.warning("Firedrake is installed but fails to import (%s): using scikit-fem", error)
        else:
            return FiredrakeSpace(mesh, degree)
    from idvrl_fem.spaces.skfem_space import SkfemSpace

    return SkfemSpace(mesh, degree)
