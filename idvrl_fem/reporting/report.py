"""One HTML page for a run, which works offline."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2

from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.reporting.summary_text import (
    actuator_rows,
    corner_rows,
    margin_rows,
    pi_text,
    place_rows,
    resolution_text,
    stage_rows,
    target_rows,
    uncontrolled,
)
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import read_json, write_atomically
from idvrl_fem.runtime.text import number

_MOST_LISTED = 50


def _shortened(text: str) -> str:
    return re.sub(r"\[([^][]{60})[^][]{10,}\]", r"[\1…]", text)  # A table may have many rows.


def _settings(part: Any) -> str:
    """`key = value` for whatever is set."""
    if isinstance(part, list):
        return (
            "["
            + ", ".join(map(_settings, part[:_MOST_LISTED]))
            + ", …" * (len(part) > _MOST_LISTED)
            + "]"
        )
    if not isinstance(part, dict):
        return f"{part:.6g}" if isinstance(part, float) else _shortened(str(part))
    given = {
        key: it
        for key, it in part.items()
        if it not in (None, [], {}, "-inf", "inf" * (key == "max"))
        and it is not False
        and key != "name"
    }
    return ", ".join(
        f"{key} = {{{_settings(value)}}}"
        if isinstance(value, dict)
        else f"{key} = {_settings(value)}"
        for key, value in given.items()
    )


def write_report(run: Path) -> None:
    def embedded(name: str) -> str | None:
        if not (run / name).is_file():
            return None
        content = base64.b64encode((run / name).read_bytes()).decode()
        return f"data:image/{Path(name).suffix[1:]};base64,{content}"

    loader = jinja2.PackageLoader("idvrl_fem.reporting", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters |= {"number": number, "settings": _settings, "uncontrolled": uncontrolled}
    summary = read_json(run / folder.SUMMARY)
    page = pages.get_template("report.html.jinja").render(
        record=read_json(run / folder.RECORD),
        summary=summary,
        best=best_known(summary),
        corners=corner_rows(summary),
        targets=target_rows(summary),
        actuators=actuator_rows(summary),
        places=place_rows(summary),
        margins=margin_rows(summary),
        pi=pi_text(summary),
        stages=stage_rows(summary),
        resolution=resolution_text(summary.get("resolution")),
        files=folder,
        embedded=embedded,
    )
    write_atomically(run / folder.REPORT, page.encode(errors="replace"))
