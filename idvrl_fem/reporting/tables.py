"""CSV files that a spreadsheet can open safely."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from idvrl_fem.runs.storage import write_atomically


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. The apostrophe keeps it text."""
    if isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r\n")
    ):
        return "'" + cell
    return cell


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_as_text(cell) for cell in row] for row in (header, *rows))
    # Without the mark, Excel reads other letters wrongly. With it, so do some plain readers.
    write_atomically(
        path, text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
    )
