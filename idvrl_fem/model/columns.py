"""Which of a sheet's columns hold the times, the row numbers and the values."""

import re
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from idvrl_fem.model.clocks import has_date, is_moment, seconds_of
from idvrl_fem.model.sheets import Sheet, are_whole, counts_rows, is_numeral
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError, unknown_name

_WORD_ENDS = r"(?![a-z])"
# From the surest to the least sure. The last kind counts only beside row numbers.
_TIME_TITLES = [
    re.compile(
        rf"(?i:time ?stamps?|times?|elapsed|zeit|tiempo|tempo|x_value){_WORD_ENDS}|時間|時刻"
    ),
    re.compile(rf"t(_(s|sec|ms|min|h))?\b|(?i:temps|epoch|unix|sec|secs|seconds){_WORD_ENDS}"),
    re.compile(r"(?i).*(time|zeit|date)"),
]
_INDEX = re.compile(
    r"(?i)(#|n[or]?\.?|i|id|idx|index|unnamed: ?0"
    r"|(row|line|sample|record|scan)s?[ _]?(#|no\.?|number)?)"
)
_UNIX_SECONDS = 1e9, 4e9  # From 2001 to 2096.


class Pairs(NamedTuple):
    """`zero` is the moment that became t = 0, if the file's times are not those of the run."""

    places: Floats
    values: Floats
    zero: str | None = None


class Columns:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet, every = sheet, list(enumerate(sheet.columns))
        self._clocks = [k for k, cells in every if 2 * sum(map(is_moment, cells)) > len(cells)]
        numeric = [k for k, cells in every if k not in self._clocks and any(map(is_numeral, cells))]
        self._indices = [k for k in numeric if self._is_index(k)]
        self._numeric = [k for k in numeric if k not in self._indices]
        self.names = {it: k for k, _ in every[::-1] for it in sheet.titles_of(k)[::-1]}

    def _is_index(self, column: int) -> bool:
        sheet, cells = self._sheet, self._sheet.columns[column]
        titles = sheet.titles_of(column)[:3]
        if any(map(_INDEX.fullmatch, titles)):
            return are_whole(cells) and (column == 0 or counts_rows(cells))
        # pandas gives its index no title, and rows that were dropped leave gaps in it.
        own = [row[column] for row in sheet.titles[:-3:-1] if len(row) > max(column, 1)]
        if own and (not own[0] or (own[1:] == [""] and not re.search(r"\w", own[0]))):
            has_times = self._clocks or self._titled(_TIME_TITLES[0], range(len(sheet.columns)))
            return counts_rows(cells) or bool(column == 0 and has_times and are_whole(cells))
        return column == 0 and bool(self._clocks) and not titles and counts_rows(cells)

    def title_for(self, name: str) -> str | None:
        """It may differ in case, and have a unit."""
        plain = {re.sub(r"^'|\s*[\[(].*", "", it).casefold(): it for it in self.names}
        return name if name in self.names else plain.get(name.casefold())

    def _titled(self, pattern: re.Pattern[str], columns: Any) -> list[int]:
        return [k for k in columns if any(map(pattern.match, self._sheet.titles_of(k)[:3]))]

    def _chosen(self, wanted: Any, key: str) -> int:
        count = len(self._sheet.columns)
        if type(wanted) is int and 1 <= wanted <= count:
            return wanted - 1
        if str(wanted) not in self.names:
            titles = (self._sheet.titles_of(k)[:1] or [str(k + 1)] for k in range(count))
            raise InputError(unknown_name(key, str(wanted), [it[0] for it in titles]))
        return self.names[str(wanted)]

    def times(self) -> list[int]:
        """The columns that may hold them, if their titles or their form tell."""
        every = range(len(self._sheet.columns))
        for pattern in _TIME_TITLES[:2]:
            if found := self._titled(pattern, self._numeric):
                return found
        if self._clocks:
            return self._clocks[:1]
        if found := self._titled(_TIME_TITLES[0], every):
            return found[:1]  # Its cells are refused.
        return self._titled(_TIME_TITLES[2], self._numeric) if self._indices else []

    def pairs(self, column: Any, time: Any, is_of_time: bool) -> Pairs:
        """`column` and `time` are titles, numbers from 1, or None."""
        times = [self._chosen(time, "time")] if time is not None else self.times() * is_of_time
        is_guessed = not times
        if is_guessed:
            if len(self._numeric) < 2 and is_of_time and self._indices:
                raise InputError(
                    "it has row numbers, and no column of times. If those are the times, write "
                    "{ file = ..., time = 1 }"
                )
            times = (self._numeric if self._numeric[1:] else self._indices + self._numeric)[:1]
        value = self._value([k for k in self._numeric if k not in times], column)
        place = max((k for k in times if k < value), default=times[0] if times else value)
        if place == value:
            raise InputError(f"column {value + 1} holds the times. Choose another one")
        if is_guessed and is_of_time:
            self._refuse_row_numbers(place, value)
        if place in self._clocks:
            return self._by_the_clock(place, value)
        self._sheet.require(is_numeral, "number" + ", and no time" * is_of_time, place)
        places, values = np.array(self._sheet.numbers(place, value))
        found = Pairs(places, values)
        return _without_unix_times(found) if is_of_time else found

    def _value(self, others: list[int], wanted: Any) -> int:
        if wanted is not None:
            return self._chosen(wanted, "column")
        if len(others) != 1:
            titles = (self._sheet.titles_of(k)[:1] or [str(k + 1)] for k in others)
            raise InputError(
                f"it has {len(others)} columns of values. Choose one, as in {{ file = ..., column "
                f"= ... }}: {', '.join(it[0] for it in titles)}. If commas are also its decimal "
                "marks, save it with semicolons"
                if others
                else "it has times, and no column of values"
            )
        return others[0]

    def _refuse_row_numbers(self, place: int, value: int) -> None:
        """Where no title tells: after whole numbers in turn, only even steps are times."""
        sheet, first = self._sheet, min([place, *self._indices])
        after = place + (first == place)
        if after == value or after not in self._numeric or not counts_rows(sheet.columns[first]):
            return
        gaps = np.diff(
            sheet.numbers(after)[0] if all(map(is_numeral, sheet.columns[after])) else [0, 0]
        )
        is_even = len(gaps) > 1 and 0 < gaps.max() < 1.5 * gaps.min()
        if is_even == (first == place):
            raise InputError(
                f"the times may be in column {first + 1} or in column {after + 1}. Say which, "
                f"as in {{ file = ..., time = {after + 1} }}"
            )

    def _by_the_clock(self, place: int, value: int) -> Pairs:
        sheet, own = self._sheet, [place]
        dated = {has_date(sheet.columns[k][0]): k for k in self._clocks[::-1]}
        if len(dated) == 2 and ":" not in sheet.columns[dated[True]][0]:
            own = [dated[True], dated[False]]
        sheet.require(is_moment, "time", *own)
        cells = list(map(" ".join, zip(*(sheet.columns[k] for k in own), strict=True)))
        if not all(map(is_moment, cells)):
            raise InputError("its columns of dates and of times do not go together in every row")
        seconds = seconds_of(cells, " ".join(sheet.titles_of(own[-1])))
        return Pairs((seconds - seconds[0]).round(6), np.array(sheet.numbers(value)[0]), cells[0])


def _without_unix_times(pairs: Pairs) -> Pairs:
    """They may count seconds, or thousandths of them, and so on."""
    first, last = pairs.places[[0, -1]]
    for unit in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] < first / unit < _UNIX_SECONDS[1] and last < 1.3 * first:
            zero = datetime.fromtimestamp(first / unit, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
            return Pairs(((pairs.places - first) / unit).round(6), pairs.values, zero)
    return pairs
