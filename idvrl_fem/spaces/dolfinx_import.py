"""Import DOLFINx quietly. It is slow to import, so only code that uses it imports this."""

import os
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from idvrl_fem.runtime.caches import can_write, spare_cache
from idvrl_fem.runtime.launchers import mpi_on_its_own

_OLDEST = 0, 9

# PETSc would take our command line for its own.
with mock.patch.object(sys, "argv", sys.argv[:1]), mpi_on_its_own():
    from mpi4py import MPI  # isort: skip
    import basix.ufl
    import dolfinx
    import dolfinx.jit
    import ffcx.options

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < _OLDEST:
    raise ImportError(f"its version is {dolfinx.__version__}, and 0.9 or newer is needed")
if np.dtype(dolfinx.default_scalar_type) != np.float64:
    raise ImportError("it is built for complex numbers, or for single precision")


def _usual_cache() -> Path:
    """Both libraries read their options only once."""
    ffcx.options.get_options()
    return Path(dolfinx.jit.get_options()["cache_dir"])


try:
    _usual = _usual_cache()
except OSError:  # They look into the home, and fail if they may not.
    with mock.patch.dict(os.environ, XDG_CONFIG_HOME=str(spare_cache())):
        _usual = _usual_cache()
CACHE = _usual if can_write(_usual) else spare_cache()
# Most forms are assembled only once, so optimising their code would take longer than running it.
JIT: dict[str, Any] = {"cache_dir": CACHE} | (
    {} if os.name == "nt" else {"cffi_extra_compile_args": ["-O1", "-g0"]}
)

__all__ = ["CACHE", "JIT", "MPI", "basix", "dolfinx"]
