"""The folder of a job that is given none: `runs/NAME`, `runs/NAME-2` and so on."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import tidied
from idvrl_fem.runs.storage import read_json
from idvrl_fem.runtime.errors import InputError

_RUNS = Path("runs")
# From a folder to how far what it holds is from what the job would write. None is something else.
Distance = Callable[[Path], Any]


@contextmanager
def folder_for(out: str | Path | None, name: str, distance: Distance | None) -> Iterator[Path]:
    """With a `distance`, the latest of the nearest folders in use. Otherwise a new one."""
    if out is not None:
        yield Path(out)
        return
    stem = re.sub(r"[^\w-]+", "_", name).strip("_-")[:60] or "run"
    matches = (re.fullmatch(rf"{re.escape(stem)}(?:-(\d+))?", it.name) for it in _RUNS.glob("*"))
    used = [(distance(_RUNS / it[0]), -int(it[1] or 1), it[0]) for it in matches if it and distance]
    if nearest := min((it for it in used if it[0] is not None), default=None):
        yield _RUNS / nearest[2]
        return
    new = [_RUNS] * (not _RUNS.exists())
    for number in itertools.count(1):
        path = _RUNS / (f"{stem}-{number}" if number > 1 else stem)
        try:
            path.mkdir(parents=True)  # Of several jobs that try this at once, only one succeeds.
        except FileExistsError:
            if path.parent.is_dir():
                continue
            raise InputError(f"{_RUNS} is no folder. Give --out") from None
        except OSError as error:
            raise InputError(f"{path}: cannot write there: {error.strerror}") from None
        break
    with tidied(path, [path, *new]):
        yield path


def _read(path: Path, name: str) -> dict[str, Any]:
    try:
        return read_json(folder.file_in(path, name))
    except InputError:
        return {}


def distance_to_run(
    name: str, source: dict[str, Any] | None, seed: int | None = None, is_evaluation: bool = False
) -> Distance:
    """It must be of a problem or a simulator of this name. Fewer changes since then are nearer."""

    def distance(path: Path) -> tuple[int, bool] | None:
        record, summary = _read(path, folder.RECORD), _read(path, folder.SUMMARY)
        held = (record.get("problem") or {}).get(
            "name", record.get("simulator", summary.get("problem"))
        )
        holds_evaluation = bool(summary) and not folder.file_in(path, folder.CHECKPOINT).exists()
        is_alike = (record.get("problem") is None) == (source is None)
        if not (record and held == name and is_alike and holds_evaluation == is_evaluation):
            return None
        now, then = (
            {"mesh": it.get("mesh")} | it.get("problem", {})
            for it in (source or {}, record.get("source", {}))
        )
        changes = sum(now[key] != then[key] for key in now.keys() & then)
        return changes, seed not in (None, record.get("training", {}).get("seed"))

    return distance


def distance_to_simulation(name: str) -> Distance:
    def distance(path: Path) -> int | None:
        is_alike = _read(path, folder.SUMMARY).get("problem") == name
        return 0 if is_alike and not (path / folder.RECORD).exists() else None

    return distance
