"""A text file of rows and columns, as spreadsheets and loggers save it."""

import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from idvrl_fem.model.clocks import is_moment
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import MAX_TABLE_BYTES
from idvrl_fem.runtime.text import decode

_NUMERAL = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_WHOLE = re.compile(r"\d{1,8}([.,]0)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_REMARK = re.compile(r'"?(sep=|#(?![A-Z/0]+[!?]|N/?[AV]|#+[^# ]))')  # But no spreadsheet's error.
_BLANKS = str.maketrans("−–", "--", "\u00a0\u202f\u2009'’ ")
_MOST_ROWS_OF_FACTS = 3  # A logger's header may have so many rows of numbers in a row.
_Rows = list[tuple[int, list[str]]]  # Each with its line.


@dataclass(frozen=True)
class Sheet:
    """`titles` are the rows above the data. Columns count from the first that holds anything."""

    titles: list[list[str]]
    lines: list[int]
    columns: list[list[str]]

    def titles_of(self, column: int) -> list[str]:
        """The nearest comes first."""
        return [row[column] for row in self.titles[::-1] if column < len(row) and row[column]]

    def numbers(self, *columns: int) -> list[list[float]]:
        """They share one decimal mark."""
        self.require(is_numeral, "number", *columns)
        texts = [[cell.translate(_BLANKS) for cell in self.columns[k]] for k in columns]
        mark = _decimal_mark([cell for row in zip(*texts, strict=True) for cell in row])
        return [[_number(*it, mark) for it in zip(own, self.lines, strict=True)] for own in texts]

    def require(self, fits: Callable[[str], bool], what: str, *columns: int) -> None:
        for line, *cells in zip(self.lines, *(self.columns[k] for k in columns), strict=True):
            for cell in (it for it in cells if not fits(it)):
                shown = repr(cell[:40]) if cell else "an empty cell"
                raise InputError(f"line {line}: {shown} is no {what}")


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell.translate(_BLANKS)) is not None


def _is_datum(cell: str) -> bool:
    return is_numeral(cell) or is_moment(cell)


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
    return re.sub(r"(?i)(:\d\d(?:\.\d+)?)[ \u202f]([ap]m)\b", r"\1\2", decode(content))


def _rows(lines: list[str], separator: str) -> _Rows:
    given = map(str.strip, lines) if separator == " " else lines
    reader = csv.reader(given, delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []
    return [row for row in rows if any(row[1])]


def _split(lines: list[str]) -> tuple[_Rows, str]:
    """By the first separator that gives numbers. A comma may also be the decimal mark."""
    most, best = 0, (_Rows(), "")
    for separator in ";\t|, ":
        rows = _rows(lines, separator)
        count = sum(sum(map(_is_datum, cells)) > 1 for _, cells in rows)
        if (
            separator == ","
            and any(re.search(r"\d,\d+ +[-\d]|\d +-?\d+,\d", line) for line in lines[-3:])
            and not any("," in cell for _, cells in rows for cell in cells)
        ):
            count = 0
        if count > 2 * most:
            most, best = count, (rows, separator)
    if not most:
        raise InputError("no row holds a time and a value. Leave units out of the cells")
    return best


def _first_of_the_data(rows: _Rows) -> int:
    """A logger's header has numbers too: after their labels, or in a few rows above the titles."""
    counts = [sum(map(_is_datum, cells)) for _, cells in rows]
    leads = [_is_datum(next(filter(None, cells))) for _, cells in rows]
    last = max(k for k, count in enumerate(counts) if count > 1)
    data = [k for k, count in enumerate(counts) if count > 1 and leads[k] == leads[last]]
    for k in range(data[0], min(data[-1], data[0] + 50)):
        above, is_title = sum(it < k for it in data[:50]), not counts[k] and all(rows[k][1][:2])
        has_titles = any(not counts[it] and len(rows[it][1]) == len(rows[k][1]) for it in range(k))
        is_header = above <= _MOST_ROWS_OF_FACTS and not has_titles and len(rows[k][1]) > 1
        if is_title and is_header and len(rows[data[0]][1]) != len(rows[last][1]):
            return min(it for it in data if it > k)
    # First rows with a slip in them are data all the same, and are refused as such.
    first, kinds = data[0], list(map(_is_datum, rows[data[0]][1]))
    while first and counts[first - 1]:
        slips = sum(a != b for a, b in zip_longest(map(_is_datum, rows[first - 1][1]), kinds))
        may_be_titles = not leads[first - 1] and counts[first - 1] > 1 and all(counts[: first - 1])
        if may_be_titles or (
            slips != 1 and not (leads[first - 1] and len(rows[first - 1][1]) == len(kinds))
        ):
            break
        first -= 1
    return first


def read_sheet(path: Path) -> Sheet:
    lines = _text_of(path).split("\n")
    is_remark = [_REMARK.match(line.strip()) is not None for line in lines]
    rows, separator = _split([it * (not skip) for it, skip in zip(lines, is_remark, strict=True)])
    first = _first_of_the_data(rows)
    above = (re.sub(r"^\s*#+ +", "", it) * own for it, own in zip(lines, is_remark, strict=True))
    remarks = _rows(list(above)[: rows[first][0]], separator)
    titles, rows = [cells for _, cells in sorted(remarks + rows[:first])], rows[first:]
    columns = list(map(list, zip_longest(*(cells for _, cells in rows), fillvalue="")))
    filled = [k for k, cells in enumerate(columns) if any(cells)]
    if titles and len(titles[-1]) == filled[-1] > 1 and counts_rows(columns[0]):
        titles[-1].insert(0, "")  # R gives its row names no title.
    start = min([filled[0], *(k for row in titles[-1:] for k, it in enumerate(row) if it)])
    return Sheet([row[start:] for row in titles], [line for line, _ in rows], columns[start:])


def are_whole(cells: list[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))


def counts_rows(cells: list[str]) -> bool:
    if not are_whole(cells):
        return False
    return len({int(re.split("[.,]", it)[0]) - k for k, it in enumerate(cells)}) == 1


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


def _number(cell: str, line: int, mark: str) -> float:
    plain = cell.replace(",."[mark == ","], "") if _GROUPED[mark].fullmatch(cell) else cell
    try:
        number = float(plain.replace(".", "?").replace(",", ".") if mark == "," else plain)
    except ValueError:
        raise InputError(f"line {line}: '{cell}' has another decimal mark than the rest") from None
    if not math.isfinite(number):
        raise InputError(f"line {line}: '{cell}' is too large")
    return number
