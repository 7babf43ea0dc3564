"""A mesh file's content: unpacked, and as plain UTF-8 if it is text."""

import gzip
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from idvrl_fem.mesh.raw import ENDS_EARLY
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import MAX_MESH_FILE_BYTES, gigabytes
from idvrl_fem.runtime.text import decode, marked_encoding

_BINARY = re.compile(rb"[\x00-\x08]")


@dataclass(frozen=True)
class Source:
    path: Path
    data: bytes

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @property
    def text(self) -> str:
        return decode(self.data)


def load(path: Path) -> Source:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("this is not a file. Give the mesh file itself")
    check_file_size(size)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(path)
    if marked_encoding(data) or not _BINARY.search(data):
        data = decode(data).rstrip().lstrip("\n").encode() + b"\n"
    return Source(path, data)


def check_file_size(size: int) -> None:
    if size > MAX_MESH_FILE_BYTES:
        raise InputError(
            f"a file of {gigabytes(size)} would need about {gigabytes(30 * size)} of memory. The "
            f"limit is {gigabytes(MAX_MESH_FILE_BYTES)}: use a coarser mesh"
        )


def _unpacked(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            file.seek(MAX_MESH_FILE_BYTES)  # This unpacks without keeping anything.
            if file.read(1):
                raise InputError(
                    f"the file unpacks to more than the limit of {gigabytes(MAX_MESH_FILE_BYTES)}: "
                    "use a coarser mesh"
                )
            file.seek(0)
            return file.read()
    except EOFError:
        raise InputError(ENDS_EARLY) from None
    except (zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip packing is damaged ({error}). Copy the file again") from None
