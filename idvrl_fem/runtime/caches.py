"""A place for compiled code where the usual ones are read-only, as under `docker run --user`."""

import atexit
import os
import shutil
import stat
import tempfile
from functools import cache
from pathlib import Path


def can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def spare_cache() -> Path:
    """Among the temporary files. What is cached gets run, so no other user may write there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"idvrl-fem-cache-{os.getuid()}")
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            facts = folder.lstat()
            if (facts.st_uid, facts.st_mode) == (os.getuid(), stat.S_IFDIR | 0o700):
                return folder
        except OSError:
            pass
    folder = Path(tempfile.mkdtemp(prefix="idvrl-fem-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
