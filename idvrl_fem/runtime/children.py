"""Run one of our modules in a process of its own, for libraries that may take theirs down."""

import logging
import os
import subprocess
import sys
from pathlib import Path

_log = logging.getLogger(__name__)


def run_module(module: str, arguments: list[str], timeout: float | None) -> str | None:
    """None if it succeeded, and otherwise what became of it."""
    package_parent = str(Path(__file__).parents[2])
    search = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), package_parent]))
    try:
        done = subprocess.run(
            # -P keeps files in the working folder from being imported.
            [sys.executable, "-P", "-m", module, *arguments],
            capture_output=True,
            timeout=timeout,
            env=os.environ | {"PYTHONPATH": search, "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        return "did not finish"
    said = done.stderr.decode(errors="replace").strip()
    _log.debug("%s said: %s", module, said)
    if done.returncode > 0:
        return "failed: " + said.rpartition("\n")[2][:200]
    return "crashed or did not finish" if done.returncode else None
