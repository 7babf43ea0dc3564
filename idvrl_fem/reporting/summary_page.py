"""A run's summary as a piece of HTML, for a notebook."""

from html import escape
from pathlib import Path
from typing import Any

from idvrl_fem.reporting.summary_text import (
    REFERENCES,
    actuator_rows,
    margin_rows,
    pi_text,
    resolution_text,
    target_rows,
    uncontrolled,
)
from idvrl_fem.runtime.text import number

_MOST_ROWS = 24


def _table(rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(it)}</{tag}>" for it in cells) + "</tr>"

    body = "".join(line(it, "td") for it in rows[1:])
    return f"<table>{line(rows[0], 'th')}{body}</table>" if 1 < len(rows) <= _MOST_ROWS else ""


def summary_page(summary: dict[str, Any], path: Path) -> str:
    """A summary of an earlier release lacks some keys."""
    blank: dict[str, Any] = {"targets": [], "actuators": [], "uncontrolled_blown_up_rollouts": 0}
    summary = blank | summary
    own = f"{number(summary['objective'])} ± {number(summary.get('objective_stderr'))}"
    objectives = [["controller", "objective"], ["learned", own]]
    objectives += [["no control", uncontrolled(summary)]]
    known = (it for it in REFERENCES.items() if summary.get(it[0]) is not None)
    objectives += [[title, number(summary[key])] for key, title in known]
    notes = [pi_text(summary), resolution_text(summary.get("resolution")), f"Saved in {path}."]
    return "".join(
        [
            f"<p><b>{escape(str(summary['problem']))}</b>, {summary['iterations']} iterations</p>",
            *(f"<p><b>Warning:</b> {escape(it)}</p>" for it in summary.get("warnings", ())),
            *map(
                _table,
                (objectives, *(it(summary) for it in (target_rows, actuator_rows, margin_rows))),
            ),
            f"<p>{escape(' '.join(filter(None, notes)))}</p>",
        ]
    )
