"""A table of numbers, inline or in a CSV file, becomes a formula that holds all its rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.model.columns import Columns, Pairs
from idvrl_fem.model.formula import Expression
from idvrl_fem.model.sheets import read_sheet
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.limits import MAX_TABLE_ROWS
from idvrl_fem.runtime.progress import holding
from idvrl_fem.runtime.shipped import beside

# No formula has a dot before a letter, but for a number such as 1.e3.
_FILE = re.compile(r".*\.(?!e\d*\s*$)[a-z]\w{0,4}\s*", re.IGNORECASE | re.DOTALL)
_KEYS = ("file", "table", "column", "time", "of")
_folder: ContextVar[Path] = ContextVar("folder")


class FromFile(Expression):
    """A table that was read from the file `source`. `zero` is the moment that became t = 0."""

    source: Path
    zero: str | None


def tables_in(folder: Path) -> AbstractContextManager[None]:
    return holding(_folder, folder)


def is_table(value: Any) -> bool:
    if isinstance(value, dict):
        return (
            is_table(value.get("file"))
            or {"file", "column"} <= set(value)
            or isinstance(value.get("table"), list | tuple)
        )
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
    if "file" not in given:
        return Expression(_text(variable, _checked(given["table"], None)))
    path = beside(_folder.get(Path()), str(given["file"]))
    with naming(path):
        sheet = read_sheet(path)
        pairs = Columns(sheet).pairs(given.get("column"), given.get("time"), variable == "t")
        return _from_file(path, variable, pairs, sheet.lines)


def columns_of(path: Path, names: Sequence[str]) -> dict[str, Expression]:
    """Those of a log that have these titles, perhaps with a unit. One name takes the only one."""
    with naming(path):
        columns = Columns(sheet := read_sheet(path))
        titles = {it: columns.title_for(it) for it in names}
        found = {name: title for name, title in titles.items() if title}
        if not found and len(names) != 1:
            raise InputError(f"no column has the name of an actuator: {', '.join(names) or 'none'}")
        return {
            name: _from_file(path, "t", columns.pairs(title, None, True), sheet.lines)
            for name, title in (found or titles).items()
        }


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_file(path: Path, variable: str, pairs: Pairs, lines: list[int]) -> FromFile:
    found = FromFile(_text(variable, _checked(np.column_stack(pairs[:2]), lines)))
    found.source, found.zero = path.resolve(), pairs.zero
    return found


def _text(variable: str, rows: Floats) -> str:
    places, values = (",".join(map(repr, column)) for column in rows.T.tolist())
    return f"interp({variable}, [{places}], [{values}])"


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
