"""Import Firedrake quietly. It is slow to import, so only code that uses it imports this."""

import logging
import os
import random
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

from idvrl_fem.runtime.caches import can_write, spare_cache
from idvrl_fem.runtime.launchers import mpi_on_its_own


def _cache_folders() -> dict[str, str]:
    """Firedrake compiles into its environment if that is writable, and else into the home."""
    base = sys.prefix if os.access(sys.prefix, os.W_OK) else os.path.expanduser("~")  # noqa: PTH111
    own = os.environ.get("FIREDRAKE_CACHE_DIR") or Path(base, ".cache")
    usual = {"FIREDRAKE_CACHE_DIR": own, "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or own}
    return {
        name: str(spare_cache())
        for name, folder in usual.items()
        if base == "~" or not can_write(Path(folder, "pyop2" if folder is own else ""))
    }


_was_imported, _draws = "firedrake" in sys.modules, random.getstate()
# PETSc would take our command line for its own. Firedrake would complain of threads and of
# missing parallel solvers, which assembly does not use.
with (
    mock.patch.object(sys, "argv", sys.argv[:1]),
    mock.patch.dict(os.environ, _cache_folders(), OMP_NUM_THREADS="1"),
    mpi_on_its_own(),
    warnings.catch_warnings(),
):
    warnings.filterwarnings("ignore", "No external package")
    import firedrake

    with suppress(Exception):  # It cannot be imported once any form has been processed.
        import irksome  # noqa: F401

    _environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
random.setstate(_draws)
os.environ.update(_environment)  # Firedrake keeps its cache folders there.
if not _was_imported:  # Otherwise the caller uses Firedrake too, and may want to hear it.
    logging.getLogger("tsfc").setLevel(logging.ERROR)
if np.issubdtype(firedrake.utils.ScalarType, np.complexfloating):
    raise ImportError("it is built for complex numbers")

__all__ = ["firedrake"]
