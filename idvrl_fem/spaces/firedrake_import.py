"""Import Firedrake quietly. It is slow to import, so only code that uses it imports this."""

import logging
import os
import sys
import warnings
from unittest import mock

# PETSc would take our command line for its own. Firedrake would complain of threads and of
# missing parallel solvers, which assembly does not use.
with (
    mock.patch.object(sys, "argv", sys.argv[:1]),
    mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
    warnings.catch_warnings(),
):
    warnings.filterwarnings("ignore", "No external package")
    import firedrake

    _environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
os.environ.update(_environment)  # Firedrake keeps its cache folders there.
logging.getLogger("tsfc").setLevel(logging.ERROR)

__all__ = ["firedrake"]
