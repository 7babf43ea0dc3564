"""Dates and clock times, as loggers write them, become seconds."""

import calendar
import re
from datetime import date

import numpy as np

from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = r"(?P<first>\d{1,4}):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:[.,](?P<part>\d+))?"
_ZONE = r"(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<hours>[-+]\d\d):?(?P<minutes>\d\d)?)?"
_MOMENT = re.compile(rf"(?P<date>{_DATE})?(?:(?:^|,? +|t){_CLOCK} ?{_ZONE})?", re.IGNORECASE)
_DAY = 2 * (_HALF_A_DAY := 12 * 3600)


def is_moment(cell: str) -> bool:
    return bool(cell) and _MOMENT.fullmatch(cell) is not None


def has_date(cell: str) -> bool:
    return bool((found := _MOMENT.fullmatch(cell)) and found["date"])


def _clock(found: re.Match[str], title: str) -> float:
    if found["first"] is None:
        return 0.0
    first, second, part = (
        int(found["first"]),
        int(found["second"]),
        float(f"0.{found['part'] or 0}"),
    )
    if found["third"] is None and not (found["date"] or found["half"] or "h:m" in title):
        if found["part"] is None and "m:s" not in title:
            raise InputError(
                f"the time '{found[0]}' may be in hours or in minutes. Give times with their "
                "seconds, as 1:30:00, or as plain numbers, not as 1:30"
            )
        return 60 * first + second + part
    if found["half"]:
        first = first % 12 + 12 * (found["half"].lower() == "pm")
    zone = found["hours"] or "+0"
    shift = 3600 * int(zone) + 60 * int(zone[0] + (found["minutes"] or "0"))
    return 3600 * first + 60 * second + int(found["third"] or 0) + part - shift


def _day(text: str, month_first: bool) -> int:
    parts = re.findall(r"\w+", text.lower())
    if parts[0].isalpha() or (month_first and parts[1].isdigit() and len(parts[0]) < 4):
        parts = [parts[1], parts[0], parts[2]]
    day, month, year = parts[::-1] if len(parts[0]) == 4 else parts
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return calendar.timegm(date(int(year) + 2000 * (len(year) < 4), number, int(day)).timetuple())


def seconds_of(cells: list[str], title: str) -> Floats:
    """Since 1970, or with no date since the first midnight. Each cell must be a moment."""
    found = [it for it in map(_MOMENT.fullmatch, cells) if it]
    clocks, dates = (
        np.array([_clock(it, title.lower()) for it in found]),
        [it["date"] for it in found],
    )
    if not any(dates):
        return np.asarray(clocks + _DAY * np.cumsum(np.diff(clocks, prepend=0) < -_HALF_A_DAY))
    if not all(dates):
        raise InputError(f"the time '{cells[dates.index(None)]}' lacks the date that others have")
    readings = []
    for month_first in (False, True)[: 1 if "." in dates[0] else 2]:
        try:
            days = {it: _day(it, month_first) for it in set(dates)}
        except ValueError:
            continue
        readings.append(clocks + [days[it] for it in dates])
    if not readings:
        raise InputError(f"the times from '{cells[0]}' on hold a date that does not exist")
    rising = [it for it in readings if (np.diff(it) >= 0).all()] or readings[:1]
    shortest = min(rising, key=np.ptp)
    # A log with several rows a day goes on to the next day, and not to the next month.
    if np.ptp(rising[0]) != np.ptp(rising[-1]) and np.median(np.diff(shortest)) >= _DAY:
        raise InputError(
            f"the time '{cells[-1]}' may have its day or its month first. Write dates as 2024-03-01"
        )
    return np.asarray(shortest)
