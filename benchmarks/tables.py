"""Stored results of the benchmarks, and the manual's tables, which are made from them.

Each row of `recorded/NAME.json` has its commit and its kind of machine. A page shows the table
between `<!-- table: NAME -->` and `<!-- end -->`. `python -m benchmarks.tables` writes them all.
"""

import json
import os
import platform
import re
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RECORDED, DOCS = ROOT / "benchmarks/recorded", ROOT / "docs"
PLACE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = found[1] if found else platform.processor() or platform.machine()
    return f"{os.cpu_count()} cores of {processor}"


def commit() -> str:
    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
        return done.stdout.strip()

    has_changes = bool(git("status", "--porcelain", "idvrl_fem", "problems", "examples"))
    return (git("rev-parse", "--short=7", "HEAD") or "unknown") + " with changes" * has_changes


def line(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def record(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], keys: int = 1) -> None:
    """Print and store each row as it comes. It replaces the one whose first `keys` cells match."""
    path, origin = RECORDED / f"{name}.json", {"commit": commit(), "machine": machine()}
    print(f"\n{name}\n\n{line(header)}", flush=True)
    for row in rows:
        cells = [str(it) for it in row]
        if len(cells) != len(header):
            raise ValueError(f"{name}: the row {cells} does not fit the header")
        print(line(cells), flush=True)
        stored = json.loads(path.read_text("utf-8")) if path.exists() else {}
        kept = stored["rows"] if stored.get("header") == list(header) else []
        by_key = {tuple(it["cells"][:keys]): it for it in [*kept, {"cells": cells} | origin]}
        store(path, header, by_key.values())
    write_pages()


def store(path: Path, header: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    """With one line for each row, so that a change of a result is easy to see."""
    first, *others = (json.dumps(it, ensure_ascii=False) for it in (list(header), *rows))
    body = ",\n  ".join(others)
    path.write_text(f'{{"header": {first}, "rows": [\n  {body}\n]}}\n', "utf-8")


def table(name: str) -> str:
    stored = json.loads((RECORDED / f"{name}.json").read_text("utf-8"))
    header, rows = stored["header"], stored["rows"]
    origins: dict[str, dict[str, None]] = {}
    for row in rows:
        origins.setdefault(f"at {row['commit']}, on {row['machine']}", {})[row["cells"][0]] = None
    first, *others = sorted(origins, key=lambda it: -len(origins[it]))
    notes = [f"Measured {first}.", *(f"{', '.join(origins[it])}: {it}." for it in others)]
    lines = map(line, [header, ["---"] * len(header), *(it["cells"] for it in rows)])
    return "\n".join([*lines, "", f"<sub>{' '.join(notes)}</sub>", ""])


def with_tables(page: str) -> str:
    return PLACE.sub(lambda found: found[1] + table(found[2]) + found[3], page)


def write_pages() -> None:
    for path in DOCS.glob("*.md"):
        path.write_text(with_tables(path.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    write_pages()
