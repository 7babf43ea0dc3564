"""The files of a run folder, and the rules that keep an existing run safe."""

import logging
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from idvrl_fem.runtime.errors import InputError

_log = logging.getLogger(__name__)

RECORD = "run.json"
SUMMARY = "summary.json"
MESH = "mesh.safetensors"
POLICY = "policy.safetensors"
CHECKPOINT = "checkpoint.safetensors"
DECISIONS = "decisions.txt"
FIELDS = "fields.safetensors"
SCENE = "scene.safetensors"
SERIES = "fields.pvd"
SERIES_FRAMES = "paraview"
REPORT = "report.html"
CURVE_TABLE, CONTROL_TABLE, TARGET_TABLE = "learning_curve.csv", "controls.csv", "targets.csv"
CURVE_CHART, CONTROL_CHART, PROFILE_CHART = "learning_curve.png", "controls.png", "profile.png"
COURSE_TABLE, COURSE_CHART, RANGE_CHART = "errors.csv", "errors.png", "ranges.png"
PLACE_CHART = "places.png"
READING_TABLE, READING_CHART = "readings.csv", "readings.png"
PICTURE, ANIMATION = "field.png", "field.gif"

_RESULTS = (
    *(SUMMARY, FIELDS, SCENE, SERIES, REPORT, CURVE_TABLE, CONTROL_TABLE, TARGET_TABLE),
    *(CURVE_CHART, CONTROL_CHART, PROFILE_CHART, PICTURE, ANIMATION, COURSE_TABLE, COURSE_CHART),
    *(RANGE_CHART, PLACE_CHART),
)
# In a run's folder, files of these names are the user's own.
OF_SIMULATIONS = (READING_TABLE, READING_CHART)
_STATE = (RECORD, CHECKPOINT, POLICY, MESH, DECISIONS)


def default_folder(name: str, latest: bool = False) -> Path:
    """`runs/NAME`, or `runs/NAME-2` and so on: the first that is free, or the `latest` in use."""
    stem = re.sub(r"[^\w-]+", "_", name).strip("_-")[:60] or "run"
    used, free, number = None, Path("runs", stem), 1
    while free.exists():
        number += 1
        used, free = free, Path("runs", f"{stem}-{number}")
    return used if latest and used else free


def refuse_if_taken(folder: Path, mend: str, *ignored: str) -> None:
    names = [name for name in (*_STATE, *_RESULTS) if name not in ignored]
    if taken := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder} already holds a run or its files ({taken[0]}). {mend}")


def clear(folder: Path, results_only: bool = False) -> None:
    """Remove our files. Whatever else the user keeps there stays."""
    for name in _RESULTS if results_only else (*_RESULTS, *_STATE):
        (folder / name).unlink(missing_ok=True)
    for frame in (folder / SERIES_FRAMES).glob("frame_*.vtu"):
        frame.unlink()


def _has_locks(folder: Path) -> bool:
    """Clusters' file systems may have none. A stand-in would outlive a job that was killed."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.NamedTemporaryFile(dir=folder, prefix=".lock") as trial:
            try:
                fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder, and keep other processes out of it."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if _has_locks(folder):
            lock.acquire()
        else:
            _log.info("%s has no file locks, so keep other jobs from writing there.", folder)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another process. Choose another --out") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
