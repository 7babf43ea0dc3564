"""Files that a mesh file includes. They must lie in its own folder, or below."""

import os
import re
import unicodedata
from pathlib import Path

from idvrl_fem.mesh.source import Source, check_file_size, load
from idvrl_fem.runtime.errors import InputError

_MAX_FILES = 10_000
_MAX_DEPTH = 20


class Includes:
    def __init__(self, source: Source) -> None:
        self._folder = source.path.absolute().parent.resolve()
        self._size, self._count = len(source.data), 0

    def expand(self, text: str, statement: re.Pattern[str], chain: tuple[Path, ...] = ()) -> str:
        """Put each file in place of the `statement` that names it, in the group `name`."""

        def included(match: re.Match[str]) -> str:
            path = self._find(match["name"], chain[-1].parent if chain else self._folder)
            if path in chain or len(chain) >= _MAX_DEPTH:
                raise InputError(f"the included file '{match['name']}' includes itself")
            return self.expand(self._text(path), statement, (*chain, path))

        return statement.sub(included, text)

    def text(self, name: str) -> str:
        return self._text(self._find(name, self._folder))

    def _text(self, path: Path) -> str:
        source = load(path)
        self._size, self._count = self._size + len(source.data), self._count + 1
        check_file_size(self._size)
        if self._count > _MAX_FILES:
            raise InputError(f"more than {_MAX_FILES:,} files are included")
        return source.text

    def _find(self, name: str, beside: Path) -> Path:
        relative = Path(re.sub(r"\s*\n\s*|\0", "", name).strip(" \t\"'").replace("\\", "/"))
        places = [_whatever_the_case(folder, relative) for folder in (self._folder, beside)]
        inside = [path for path in places if path.is_relative_to(self._folder)]
        if not inside:
            raise InputError(
                f"the included file '{relative}' lies outside the folder of the mesh file. Copy it "
                "there, or export the mesh as one file"
            )
        for path in inside:
            if path.is_file():
                return path
        raise InputError(f"the included file '{relative}' is missing. Copy it beside the mesh file")


def _whatever_the_case(folder: Path, relative: Path) -> Path:
    """Decks from Windows and macOS may spell a name otherwise than the disk does."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    for part in relative.parts:
        if not (folder / part).exists() and folder.is_dir():
            alike = (path.name for path in folder.iterdir() if folded(path.name) == folded(part))
            part = next(alike, part)
        folder /= part
    return Path(os.path.realpath(folder))
