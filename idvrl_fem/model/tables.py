"""A table of numbers, inline or in a CSV file, becomes a formula that holds all its rows."""

import csv
import math
import re
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.model.formula import Expression
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS
from idvrl_fem.runtime.progress import holding
from idvrl_fem.runtime.shipped import beside
from idvrl_fem.runtime.text import decode

_FILE = re.compile(r".*\.(csv|tsv|txt|dat|xlsx?|ods)\s*", re.IGNORECASE | re.DOTALL)
_KEYS = ("file", "table", "column", "of")
_NUMERAL = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_REMARK = re.compile(r'"?(sep=|#(?![A-Z/0]+[!?]|N/?[AV]|#+[^# ]))')  # But no spreadsheet's error.
_TIME = re.compile(r"(t|(?i:times?|zeit|temps|tiempo|tempo))\b")
_BLANKS = str.maketrans("−–", "--", "\u00a0\u202f\u2009'’")
_folder: ContextVar[Path] = ContextVar("folder")
_Rows = list[tuple[int, list[str]]]  # Each with its line.


def tables_in(folder: Path) -> AbstractContextManager[None]:
    return holding(_folder, folder)


def is_table(value: Any) -> bool:
    if isinstance(value, dict):
        return is_table(value.get("file")) or isinstance(value.get("table"), list | tuple)
    if isinstance(value, str):
        return _FILE.fullmatch(value) is not None
    return isinstance(value, list | tuple | np.ndarray | Path)


def formula_of(value: Any) -> Expression:
    given = (
        value
        if isinstance(value, dict)
        else {"file" if isinstance(value, str | Path) else "table": value}
    )
    for key in set(given) - set(_KEYS):
        raise InputError(unknown_name("key", key, _KEYS))
    if not str(variable := given.get("of", "t")).isidentifier():
        raise InputError(f"`of` must name a variable, such as t or u, not {variable!r}")
    if "file" in given:
        path = beside(_folder.get(Path()), str(given["file"]))
        try:
            rows = _checked(*_read(path, given.get("column"), variable == "t"))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    else:
        rows = _checked(given["table"], None)
    places, values = (",".join(map(repr, column)) for column in rows.T.tolist())
    return Expression(f"interp({variable}, [{places}], [{values}])")


def _checked(pairs: Any, lines: list[int] | None) -> Any:
    try:
        rows = np.array(pairs, dtype=float)
    except (ValueError, TypeError, OverflowError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 2 or not np.isfinite(rows).all():
        raise InputError("a table is a list of pairs of numbers, such as [[0, 20], [60, 80]]")
    if not 2 <= len(rows) <= MAX_TABLE_ROWS:
        raise InputError(f"a table needs from 2 to {MAX_TABLE_ROWS:,} rows, and has {len(rows):,}")
    for row in np.flatnonzero(np.diff(rows[:, 0]) < 0) + 1:
        place = f"line {lines[row]}" if lines else f"row {row + 1}"
        raise InputError(
            f"{place}: the first column must not fall, and goes back to {rows[row, 0]:g}"
        )
    return rows


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TABLE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the table: {getattr(error, 'strerror', error)}") from None
    if content.startswith((b"PK", b"\xd0\xcf")):
        raise InputError("this is a workbook. Save its sheet as CSV")
    if len(content) > MAX_TABLE_BYTES:
        raise InputError(f"a table may have at most {MAX_TABLE_BYTES // 2**20} MB")
    return decode(content)


def _is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell.translate(_BLANKS).replace(" ", "")) is not None


def _split(text: str) -> _Rows:
    """By the first separator that gives numbers. A comma may also be the decimal mark."""
    lines = ["" if _REMARK.match(line.strip()) else line for line in text.split("\n")]
    best: tuple[int, _Rows] = 0, []
    for separator in ";\t|, ":
        reader = csv.reader(
            map(str.strip, lines) if separator == " " else lines,
            delimiter=separator,
            skipinitialspace=True,
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        count = sum(sum(map(_is_numeral, cells)) > 1 for _, cells in rows)
        if (
            separator == ","
            and any(re.search(r"\d,\d+ +[-\d]|\d +-?\d+,\d", line) for line in lines[-3:])
            and not any("," in cell for _, cells in rows for cell in cells)
        ):
            count = 0
        if count > 2 * best[0]:
            best = count, [row for row in rows if any(row[1])]
    if not best[0]:
        is_clock = re.search(r"\d:\d\d", text)
        cause = (
            "Give times as plain numbers, not as 1:30"
            if is_clock
            else "Leave units out of the cells"
        )
        raise InputError(f"no row holds a time and a value. {cause}")
    return best[1]


def _read(path: Path, column: Any, is_of_time: bool) -> tuple[list[list[float]], list[int]]:
    rows = _split(_text_of(path))
    first = next(k for k, (_, cells) in enumerate(rows) if sum(map(_is_numeral, cells)) > 1)
    titles, rows = rows[:first], rows[first:]
    used = sorted({k for _, cells in rows for k, cell in enumerate(cells) if _is_numeral(cell)})
    times = {
        k for _, cells in titles[-2:] for k in used if k < len(cells) and _TIME.match(cells[k])
    }
    if len(times) == 1 and is_of_time:
        used.sort(key=lambda k: k not in times)
    chosen = used[0], _column(used, titles, column)

    def pair(cells: list[str]) -> list[str]:
        return [cells[k] if k < len(cells) else "" for k in chosen]

    if titles and any(map(_is_numeral, pair(titles[-1][1]))):  # A first row with a slip in it.
        rows.insert(0, titles[-1])
    for line, cells in rows:
        for cell in pair(cells):
            if not _is_numeral(cell):
                raise InputError(
                    f"line {line}: {repr(cell[:40]) if cell else 'an empty cell'} is no number"
                )
    texts = [
        [cell.translate(_BLANKS).replace(" ", "") for cell in pair(cells)] for _, cells in rows
    ]
    mark = _decimal_mark([cell for row in texts for cell in row])
    lines = [line for line, _ in rows]
    return [
        [_number(cell, mark, line) for cell in row] for line, row in zip(lines, texts, strict=True)
    ], lines


def _column(used: list[int], titles: _Rows, wanted: Any) -> int:
    names = {cells[k]: k for _, cells in titles for k in used[1:] if k < len(cells) and cells[k]}
    if wanted is None and len(used) > 2:
        choices = ", ".join(names) or f"2 to {len(used)}"
        raise InputError(
            f"it has {len(used)} columns of numbers. Choose one, as in {{ file = ..., column = "
            f"... }}: {choices}. If commas are also its decimal marks, save it with semicolons"
        )
    if wanted is None:
        return used[1]
    if type(wanted) is int and 2 <= wanted <= len(used):
        return used[wanted - 1]
    if str(wanted) not in names:
        raise InputError(unknown_name("column", str(wanted), names))
    return names[str(wanted)]


def _decimal_mark(cells: list[str]) -> str:
    """From a cell that can be read in only one way."""
    for mark in ".,":
        other = ",."[mark == ","]
        if any(mark in cell and not _GROUPED[other].fullmatch(cell) for cell in cells):
            return mark
    if doubtful := next((cell for cell in cells if "," in cell), None):
        raise InputError(
            f"'{doubtful}' may have a decimal comma or a thousands mark. Write it without"
        )
    return "."


def _number(cell: str, mark: str, line: int) -> float:
    plain = cell.replace(",."[mark == ","], "") if _GROUPED[mark].fullmatch(cell) else cell
    try:
        number = float(plain.replace(".", "?").replace(",", ".") if mark == "," else plain)
    except ValueError:
        raise InputError(f"line {line}: '{cell}' has another decimal mark than the rest") from None
    if not math.isfinite(number):
        raise InputError(f"line {line}: '{cell}' is too large")
    return number
