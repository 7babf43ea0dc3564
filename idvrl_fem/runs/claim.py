"""A job claims its folder once, builds its results aside, and puts them in place whole.

Renaming the results' folder is the one step that decides. Before it, the run that was there is
untouched. After it, the new one counts, and whoever claims the folder next finishes moving it in.
"""

import itertools
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from idvrl_fem.runs import folder, ownership
from idvrl_fem.runs.storage import move
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_LOCK = ".lock"


@dataclass(frozen=True)
class Claim:
    """`inputs` are the files that the job has read."""

    path: Path
    inputs: Collection[Path] = ()

    @property
    def aside(self) -> Path:
        return self.path / folder.ASIDE

    @property
    def holds_results(self) -> bool:
        return (self.path / folder.SUMMARY).exists()

    def refuse_if_taken(self, mend: str, *ignored: str) -> None:
        names = (it for it in (*folder.OWN_FORMATS, *folder.OF_RUNS) if it not in ignored)
        if taken := [it for it in names if (self.path / it).exists()]:
            raise InputError(f"{self.path} already holds a run or its files ({taken[0]}). {mend}")

    def cleared_aside(self, kept: Collection[str] = ()) -> Path:
        self.aside.mkdir(exist_ok=True)
        for path in (it for it in self.aside.iterdir() if it.name not in kept):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        return self.aside

    def commit(self, kept: Collection[str] = ()) -> Path:
        """What is aside takes the place of all our files, but for those `kept`."""
        ownership.write_checksums(self.aside)
        present = {*ownership.files_in(self.aside), *kept}
        for name in set(folder.OWN_FORMATS) - present:
            (self.aside / f".no-{name}").touch()
        move(self.aside, self.path / folder.READY)
        self.move_in()
        return self.path

    def set_apart(self, name: str) -> Path:
        """What is aside becomes a folder of its own, within this one."""
        ownership.write_checksums(self.aside)
        names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
        move(
            self.aside,
            free := next(self.path / it for it in names if not (self.path / it).exists()),
        )
        return free

    def move_in(self) -> None:
        """It may be stopped at any point, and be called again."""
        if not (ready := self.path / folder.READY).is_dir():
            return
        if (ready / folder.CHECKSUMS).exists():
            ours, new = ownership.owned(self.path, self.inputs), ownership.checksums_in(ready)
            for name in (it for it in new if (ready / it).exists()):
                ours -= self._place(ready / name, name, ours)
            for name in ours:
                if name not in new or (ready / name).exists():
                    (self.path / name).unlink()
        for name in folder.OWN_FORMATS:  # The list and the summary come last.
            if (ready / name).exists():
                move(ready / name, self.path / name)
            elif (ready / f".no-{name}").exists():
                (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(ready)

    def _place(self, source: Path, name: str, ours: set[str]) -> set[str]:
        """Returns the name that it got, if any."""
        for own in (name, ownership.spare_name(name)):
            target = self.path / own
            if own in ours or not (
                target.exists() or target.is_symlink() or target.parent.is_file()
            ):
                target.parent.mkdir(exist_ok=True)
                move(source, target)
                if own != name:
                    _log.warning("%s is your own file, so ours is %s", self.path / name, own)
                return {own}
        _log.warning("%s is your own file, so ours is left out", self.path / name)
        return set()


def _has_locks(path: Path) -> bool:
    """Clusters' file systems may have none. A stand-in would outlive a job that was killed."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.NamedTemporaryFile(dir=path, prefix=_LOCK) as trial:
            try:
                fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


@contextmanager
def tidied(path: Path, new: list[Path]) -> Iterator[None]:
    """A job that has written nothing leaves none of the `new` folders behind."""
    try:
        yield
    finally:
        with suppress(OSError):
            if new and all(it.name == _LOCK for it in path.iterdir()):
                (path / _LOCK).unlink(missing_ok=True)
                for each in new:
                    each.rmdir()


@contextmanager
def claimed(path: Path, inputs: Collection[Path] = ()) -> Iterator[Claim]:
    """Create the folder, and keep other jobs out of it."""
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        new = [it for it in (path, *path.parents) if not it.exists()]
        path.mkdir(parents=True, exist_ok=True)
        if _has_locks(path):
            lock.acquire()
        else:
            _log.info("%s has no file locks, so keep other jobs from writing there.", path)
    except filelock.Timeout:
        raise InputError(f"{path} is in use by another job. Choose another --out") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from None
    with tidied(path, new):
        try:
            (claim := Claim(path, inputs)).move_in()
            ownership.refuse_foreign_files(path)
            yield claim
        finally:
            with suppress(OSError):
                (path / folder.ASIDE).rmdir()
            lock.release()
