"""What a job tells the user: notes, warnings, a progress bar and the closing table."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

from rich import progress
from rich.console import Console
from rich.table import Table

from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.reporting.summary_text import (
    REFERENCES,
    actuator_rows,
    margin_rows,
    pi_text,
    place_rows,
    resolution_text,
    stage_rows,
    target_rows,
    uncontrolled,
)
from idvrl_fem.runtime.text import number, printable

_MOST_ROWS = 24  # The report has them all.
_SECONDS_BETWEEN_LINES = 60.0  # At most, in a log file, which otherwise gets only a few.


class _Stream:
    """One of the terminal's. A reader that has gone, as `head` does, must not end the job."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, key: str) -> Any:
        return getattr(getattr(sys, self._name), key)

    def write(self, text: str) -> None:
        if (stream := getattr(sys, self._name)) is None:
            return
        try:
            stream.write(text)
            stream.flush()
        except BrokenPipeError:
            # Python would try again as it exits, and fail then.
            with suppress(OSError, ValueError), Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())

    def flush(self) -> None:
        pass


class Messages:
    """Shows what a job tells while it runs, and keeps its warnings for the summary."""

    def __init__(self, verbose: bool, warn: bool = True) -> None:
        plain: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
        self._out, self._errors = (
            Console(file=cast(Any, _Stream(name)), quiet=not is_on, **plain)
            for name, is_on in (("stdout", verbose), ("stderr", warn))
        )
        self.warnings: list[str] = []

    def tell(self, level: int, text: str) -> None:
        text = printable(text)
        if level < logging.WARNING:
            self._out.print(text, soft_wrap=True)
        elif text not in self.warnings:
            self.warnings.append(text)
            self._errors.print(f"Warning: {text}", style="yellow", soft_wrap=True)

    @contextmanager
    def progress(self, done: int, total: int | None) -> Iterator[Callable[[int, float], None]]:
        """Yields a function to call with each finished iteration and its objective."""
        started = told = time.monotonic()
        bar = progress.Progress(
            progress.BarColumn(),
            progress.MofNCompleteColumn() if total else progress.TextColumn("{task.completed}"),
            progress.TextColumn("objective {task.description}"),
            progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn(),
            progress.TextColumn("left" if total else "so far"),
            console=self._out,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not self._out.is_terminal,
        )
        task = bar.add_task("", total=total, completed=done)

        def advance(iteration: int, objective: float) -> None:
            nonlocal told
            if is_overdue := time.monotonic() - told > _SECONDS_BETWEEN_LINES:
                told = time.monotonic()
            if self._out.is_terminal:
                bar.update(task, completed=iteration, description=number(objective))
            elif total is None:
                if is_overdue or iteration % 10 ** len(str(iteration // 20)) == 0:
                    self._out.print(f"{iteration}  objective {number(objective)}")
            elif is_overdue or iteration % max(1, total // 10) == 0:
                left = (time.monotonic() - started) / (iteration - done) * (total - iteration)
                self._out.print(
                    f"{iteration}/{total}  objective {number(objective)}  {left:.0f} s left"
                )

        with bar:
            yield advance

    def results(self, summary: dict[str, Any], out: Path) -> None:
        for rows_of in (stage_rows, target_rows, actuator_rows, place_rows, margin_rows):
            head, *rows = rows_of(summary)
            table = Table(*head, box=None)
            for row in rows:
                table.add_row(*map(printable, row))
            if 0 < len(rows) <= _MOST_ROWS:
                self._out.print(table)
        line = f"Objective {number(summary['objective'])} ± {number(summary['objective_stderr'])}"
        line += f", with no control {uncontrolled(summary)}"
        for key, title in REFERENCES.items():
            if summary[key] is not None:
                line += f", {title} {number(summary[key])}"
        if placement := summary.get("placement"):
            line += f", at the first places {number(placement['objectives'][0])}"
        if coarse := summary["coarse"]:
            line += f".\nOn the coarser mesh it is {number(coarse['objective'])}"
            line += (
                f", with an exact optimum of {number(best)}" if (best := best_known(coarse)) else ""
            )
        lines = [pi_text(summary), f"{line}.", resolution_text(summary["resolution"])]
        lines.append(f"Saved in {printable(str(out))}: open report.html.")
        self._out.print("\n".join(filter(None, lines)), soft_wrap=True)
