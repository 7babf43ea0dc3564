"""Which of a folder's files we wrote. All others are the user's, whatever their names."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import read_json, write_json
from idvrl_fem.runtime.errors import InputError

_FRAME = re.compile(r"frame_\d{4}\.vtu")


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_readable(path: Path) -> bool:
    try:
        read_json(path)
    except InputError:
        return False
    return True


def spare_name(name: str) -> str:
    """Where a file of ours goes if the user has one of its name."""
    path = PurePosixPath(name)
    return str(path.with_name(f"idvrl-{path.name}"))


def files_in(path: Path) -> list[str]:
    found = (it.relative_to(path) for it in path.rglob("*") if it.is_file())
    return sorted(it.as_posix() for it in found if not it.name.startswith("."))


def write_checksums(path: Path) -> None:
    """Of the tables and pictures. Our own formats are told by their names."""
    sums = {it: _checksum(path / it) for it in files_in(path) if it not in folder.OWN_FORMATS}
    write_json(path / folder.CHECKSUMS, {"files": sums})


def checksums_in(path: Path) -> dict[str, str]:
    """The file may have come from elsewhere, so only names that we write count."""
    try:
        sums = dict(read_json(path / folder.CHECKSUMS)["files"])
    except (InputError, KeyError, TypeError, ValueError):
        return {}
    frame = re.compile(f"{folder.SERIES_FRAMES}/{_FRAME.pattern}")
    return {
        key: it for key, it in sums.items() if key in folder.OTHER_FORMATS or frame.fullmatch(key)
    }


def owned(path: Path, inputs: Collection[Path] = ()) -> set[str]:
    """Its tables and pictures that are as we left them. The problem has read the files `inputs`."""
    if (path / folder.CHECKSUMS).exists():
        found = {
            it
            for name, checksum in checksums_in(path).items()
            for it in (name, spare_name(name))
            if (path / it).is_file() and _checksum(path / it) == checksum
        }
    elif (path / folder.SUMMARY).exists():  # Older releases kept no list.
        frames = (it.name for it in (path / folder.SERIES_FRAMES).glob("*"))
        found = {it for it in folder.OF_RUNS if (path / it).is_file()}
        found |= {f"{folder.SERIES_FRAMES}/{it}" for it in frames if _FRAME.fullmatch(it)}
    else:
        found = set()
    return {it for it in found if (path / it).resolve() not in inputs}


def refuse_foreign_files(path: Path) -> None:
    """A run cannot do without these names."""
    taken = [it for it in folder.OWN_FORMATS if (path / it).exists()]
    if taken and not any(it.endswith(".safetensors") or _is_readable(path / it) for it in taken):
        raise InputError(
            f"{path / taken[0]} was not written by idvrl-fem, and would be replaced. Move it, or "
            "give another --out"
        )
