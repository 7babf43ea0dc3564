"""A logged experiment: uneven times, and columns with gaps."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from idvrl_fem.model.clocks import is_moment
from idvrl_fem.model.columns import Columns
from idvrl_fem.model.sheets import Sheet, is_numeral, read_sheet
from idvrl_fem.model.tables import naming
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError, unknown_name

_SECONDS_IN = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
_UNIT = re.compile(r"[\[(_ ](ms|s|sec|min|h)[\])]?$")


@dataclass(frozen=True)
class Logged:
    """`columns` are by our names, with NaN in their gaps. `titles` are all that the file has."""

    path: Path
    times: Floats
    columns: dict[str, Floats]
    titles: list[str]


def read_log(
    path: Path, names: Sequence[str], renamed: Mapping[str, str], unit: str | None
) -> Logged:
    """`renamed` takes a title to one of the `names`, or to "t". Times are brought to `unit`."""
    with naming(path):
        sheet = read_sheet(path)
        columns = Columns(sheet)
        titles = {name: columns.title_for(name) for name in names}
        own = {title: columns.title_for(title) for title in renamed}
        titles = {name: it for name, it in titles.items() if it not in own.values()}
        for title, name in renamed.items():
            if own[title] is None:
                raise InputError(unknown_name("column", title, columns.names))
            titles[name] = own[title]
        time = titles.pop("t", None)
        places = {name: columns.names[it] for name, it in titles.items() if it is not None}
        every = [it[0] for k in range(len(sheet.columns)) if (it := sheet.titles_of(k))]
        if not (clocks := [columns.names[time]] if time else columns.times()):
            raise InputError(
                'no column is titled as the time. Say which it is, as in columns={"TITLE": "t"} or '
                f"--column TITLE=t. It has: {', '.join(every) or 'no titles'}"
            )
        sheet, found = _timed_rows(sheet, clocks[0]), {}
        times: Floats = np.zeros(0)
        for name, place in places.items():
            times, found[name] = _with_gaps(sheet, place, time)
        for row in np.flatnonzero(np.diff(times) < 0) + 1:
            if (np.diff(times) <= 0).all():  # The newest row comes first.
                times, found = times[::-1], {name: it[::-1] for name, it in found.items()}
                break
            raise InputError(f"line {sheet.lines[row]}: the time goes back, to {times[row]:g}")
        return Logged(path, times * _factor(sheet, clocks[0], unit), found, every)


def _timed_rows(sheet: Sheet, clock: int) -> Sheet:
    """Without footers, repeated titles, and rows that were cut off."""
    kept = [k for k, it in enumerate(sheet.columns[clock]) if is_numeral(it) or is_moment(it)]
    if len(kept) < 3:
        raise InputError("a log needs at least three rows that have a time")
    columns = [[cells[k] for k in kept] for cells in sheet.columns]
    return Sheet(sheet.titles, [sheet.lines[k] for k in kept], columns)


def _with_gaps(sheet: Sheet, place: int, time: str | None) -> tuple[Floats, Floats]:
    """Any cell that is no number is a gap, as an empty one, NaN or #N/A is."""
    cells = sheet.columns[place]
    if not any(is_there := [*map(is_numeral, cells)]):
        raise InputError(f"the column '{sheet.titles_of(place)[0]}' holds no number")
    filled = [*sheet.columns]
    filled[place] = [it if there else "0" for it, there in zip(cells, is_there, strict=True)]
    times, values, _ = Columns(replace(sheet, columns=filled)).pairs(place + 1, time, True)
    return times, np.where(is_there, values, np.nan)


def _factor(sheet: Sheet, clock: int, unit: str | None) -> float:
    """A problem with no unit of time takes the numbers as they are."""
    stated = (_UNIT.search(f" {it}") for it in sheet.titles_of(clock)[:2])
    own = "s" if is_moment(sheet.columns[clock][0]) else next((it[1] for it in stated if it), None)
    is_unix = is_numeral(cell := sheet.columns[clock][0]) and len(re.split("[.,]", cell)[0]) > 9
    own = "s" if is_unix else own
    return _SECONDS_IN[own] / _SECONDS_IN[unit] if own and unit in _SECONDS_IN else 1.0
