"""Import Firedrake quietly. It is slow to import, so only code that uses it imports this."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet_start() -> Iterator[None]:
    """Hide complaints about threads and parallel solvers, which assembly does not use."""
    threads = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No external package")
            yield
    finally:
        del os.environ["OMP_NUM_THREADS"]
        if threads is not None:
            os.environ["OMP_NUM_THREADS"] = threads


with quiet_start():
    import firedrake

logging.getLogger("tsfc").setLevel(logging.ERROR)

__all__ = ["firedrake"]
