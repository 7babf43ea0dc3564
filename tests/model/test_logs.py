"""A log's times and values are read rightly, or it is refused with the cause."""

from pathlib import Path

import pytest

import idvrl_fem as iv
from tests.helpers import QUICK, rod

ROWS = [[0, 20.5], [900, 31.0], [1800, 12.5]]


def log(head, *times, row="{},{}", end="\n"):
    rows = (
        row.format(t, value, k=k) for k, (t, (_, value)) in enumerate(zip(times, ROWS, strict=True))
    )
    return end.join([head, *rows]).lstrip("\n")


PLAIN = (0, 900, 1800)
LOGS = {
    "clock": (log("time,T", "10:00:00", "10:15:00", "10:30:00"), {}),
    "midnight": (log("", "23:50:00.5", "00:05:00.5", "00:20:00.5"), {}),
    "noon": (log("Time,T", "11:45 AM", "12:00 PM", "12:15 PM"), {}),
    "stopwatch": (log("mm:ss,T", "00:00", "15:00", "30:00"), {}),
    "iso": (log("when,T", *(f"2024-03-01T{it}:00Z" for it in ("23:15", "23:30", "23:45"))), {}),
    "summer time": (
        log("", "2024-03-31 01:45+01:00", "2024-03-31 03:00+02:00", "2024-03-31 03:15+02:00"),
        {},
    ),
    "day first": (log("", "01/03/24 23:45", "02/03/24 00:00", "02/03/24 00:15"), {}),
    "month first": (log("", "03/01/24 23:45", "03/02/24 00:00", "03/02/24 00:15"), {}),
    "two columns": (
        log(
            "Datum;Zeit;Wert",
            "31.12.2023;23:45",
            "01.01.2024;00:00",
            "01.01.2024;00:15",
            row="{};{}",
        ),
        {},
    ),
    "named month": (log("", *(f"01-Mar-2024 10:{it}:00" for it in ("00", "15", "30"))), {}),
    "numbered clock": (
        log(
            '"Plot"\n"#","Date Time, GMT+01:00","Temp, °C"',
            *(f"03/01/24 10:{it}:00 AM" for it in ("00", "15", "30")),
            row="{k},{},{}",
        ),
        {},
    ),
    "unix": (log("time,T", *(1709287200 + it for it in PLAIN)), {}),
    "unix in ms": (log("", *(1709287200123 + 1000 * it for it in PLAIN)), {}),
    "pandas": (log(",time_s,T", *PLAIN, row="{k},{},{}"), {}),
    "pandas, other title": (log(",hour,T", *PLAIN, row="{k},{},{}"), {"column": "T"}),
    "R": (log('"hour" "T"', *PLAIN, row='"{k}" {} {}'), {"column": "T"}),
    "index": (log("No.,Test time (s),T", *PLAIN, row="{k},{},{}"), {}),
    "untitled index": (log("", *PLAIN, row="{k},{},{}"), {"time": 2, "column": 3}),
    "unplugged": (log("", *PLAIN, row="{},nan,{},,{k}"), {"column": 3}),
    "empty columns": (log("t,a,b,c", *PLAIN, row="{},,{},NaN"), {}),
    "numpy": (log("# a t b", *PLAIN, row="7 {} {}"), {"column": "b"}),
    "labview": (
        log(
            "LabVIEW\t\nChannels\t2\t\nSamples\t3\t3\nDelta_X\t900\t900\n***End***\nX_Value\tIn\tOut\tComment",
            *PLAIN,
            row="{}\t{}\t4.5",
        ),
        {"column": "In"},
    ),
    "numbered probes": (log("time,1,2", *PLAIN, row="{},{},{k}"), {"column": "1"}),
    "times as the index": (log(",a,b", *PLAIN, row="{},{k},{}"), {"column": "b"}),
    "numbers above": (log("17,2024,3,1\nt,T", *PLAIN), {}),
}


@pytest.mark.parametrize("kind", LOGS)
def test_a_log_equals_the_plain_table(kind):
    text, keys = LOGS[kind]
    Path("rig.lvm").write_text(text, "utf-8")
    assert iv.Target(value={"file": "rig.lvm"} | keys) == iv.Target(value=ROWS)


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        (
            log("", *PLAIN, row="{k},{},{}"),
            {"column": 3},
            "times may be in column 1 or in column 2",
        ),
        (",a,b\n0,20,1\n1,21,2\n2,29,3", {"column": "b"}, "times may be in column 1"),
        (log("index,T", 0, 1, 2), {}, "no column of times"),
        (log("", "01/02/2024", "01/03/2024", "01/04/2024"), {}, "day or its month first"),
        (log("", "2024-02-28", "2024-02-29", "2024-02-30"), {}, "does not exist"),
        (log("time,a,b", "early", "soon", "late", row="{},{},{k}"), {"column": "a"}, "no time"),
        (log("X_Value,a,b", "", "", "", row="{},{},{k}"), {"column": "a"}, "no time"),
        (log("", "10:00:00", "09:15:00", "09:30:00"), {}, "line 2.*must not fall"),
        (log("", *PLAIN, row="{},nan,{}"), {"column": 2}, "'nan' is no number"),
        (log("T,time", *PLAIN, row="{1},{0}"), {"column": 2}, "holds the times"),
        ("t,T,note\n0,n/a,a\n1,2,b\n2,3,c", {}, "line 2: 'n/a'"),
        ("0,,\n1,2,3\n2,3,4", {"column": 2}, "line 1: an empty cell"),
        (log("t,T", *PLAIN) + "\nt,T\n2700,3", {}, "line 5"),
    ],
)
def test_a_doubtful_log_is_refused(text, keys, cause):
    Path("rig.csv").write_text(text)
    with pytest.raises(iv.InputError, match=cause):
        iv.Target(value={"file": "rig.csv"} | keys)


def test_a_run_outside_a_tables_times_is_told():
    def warnings(*values):
        walls = [
            iv.Dirichlet(on=on, value=it) for on, it in zip(("xmin", "xmax"), values, strict=False)
        ]
        return " ".join(iv.simulate(rod(boundaries=walls), **QUICK).warnings)

    for name, text in {
        "short": "0,1\n0.1,2",
        "a": "10:00:00,1\n10:00:01,2",
        "b": "11:00:00,1\n11:00:01,2",
    }.items():
        Path(f"{name}.csv").write_text(text)
    assert "partly outside the times of short.csv" in warnings("short.csv")
    assert "lies outside the times" in warnings([[45352, 1], [45353, 2]])
    assert "different moments" in warnings("a.csv", "b.csv")
    assert "outside" not in warnings([[0, 1], [0.1, 2]], "a.csv")
