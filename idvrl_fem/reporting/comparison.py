"""Several runs in one table and one plot. Those that differ only in their seed make one row."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.reporting.pictures.wishes import MOVIES, Wishes
from idvrl_fem.reporting.results import Run
from idvrl_fem.runs import folder, problem_store
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.run import result_file
from idvrl_fem.runs.storage import read_arrays, read_json
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.text import number, printable

_MOST_KEYS = 4


def _flat(part: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(part, list) and part and isinstance(part[0], dict):
        part = dict(enumerate(part))
    if not isinstance(part, dict):
        yield key, part
        return
    for name, own in part.items():
        yield from _flat(own, f"{key}.{name}" if key else name)


def _settings(run: Run) -> dict[str, Any]:
    """All that was chosen for it, by the keys that `--set` takes."""
    record = read_json(result_file(run, folder.RECORD))
    found = dict(_flat(record.get("problem") or {"name": run.summary["problem"]}))
    found |= dict(_flat(record.get("training", {}), "training"))
    if record.get("problem"):
        # As it was posed: the places that training has learned differ between seeds.
        posed = record.get("source", {}).get("problem", {})
        if run.summary.get("placement"):
            found |= dict(_flat({it: posed[it] for it in ("actuators", "sensors") if it in posed}))
        arrays = read_arrays(result_file(run, folder.MESH))[0]
        mark = problem_store.fingerprint(arrays["points"], arrays["cells"])[:4]
        found["mesh"] = f"{len(arrays['points']):,} points ({mark})"
    found |= {"start_from": "start_from" in record, "evaluated": _is_evaluation(run)}
    return {key: it for key, it in found.items() if key != "training.seed"}


def _is_evaluation(run: Run) -> bool:
    return not folder.file_in(run.path, folder.CHECKPOINT).exists()


def _labels(settings: list[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for it in settings for key in it)
    differing = [key for key in keys if len({repr(it.get(key)) for it in settings}) > 1]
    if len(differing) > _MOST_KEYS and "name" in differing:
        differing = ["name", *(it for it in differing if it.startswith("training."))]

    def shown(value: Any) -> str:
        return f"{value:g}" if isinstance(value, float) else str(value)[:40]

    return [
        ", ".join(f"{key} = {shown(it.get(key))}" for key in differing[:_MOST_KEYS]) or it["name"]
        for it in settings
    ]


def _curve(run: Run) -> Floats:
    """On fixed noise. It is scaled to end at the run's objective, to take out that luck."""
    curve = Curve.stored(read_arrays(result_file(run, folder.POLICY))[0])
    return curve.settled(run.summary["objective"] or np.nan) if curve.history else np.zeros(0)


def _row(label: str, runs: list[Run]) -> dict[str, Any]:
    summaries = [it.summary for it in runs]

    def each(key: str) -> Floats:
        return np.array([it.get(key) for it in summaries], dtype=float)

    objectives = each("objective")
    return {
        "label": label,
        "runs": len(runs),
        "objective": float(objectives.mean()),
        "lowest": float(objectives.min()),
        "highest": float(objectives.max()),
        "optimum": best_known(summaries[0]),
        "no control": float(each("uncontrolled_objective").mean()),
        "simulated steps": float(each("simulated_steps").mean()),
        "warnings": sum(len(it["warnings"]) + bool(it["divergence"]) for it in summaries),
        "folders": " ".join(str(it.path) for it in runs),
    }


@dataclass(frozen=True, repr=False)
class Comparison:
    """`table` has a dict for each row. `curves` has each row's learning curves."""

    table: list[dict[str, Any]]
    curves: list[list[Floats]]

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Comparison":
        groups, settings = defaultdict(list), {}
        for run in runs:
            key = repr(sorted((own := _settings(run)).items()))
            groups[key].append(run)
            settings[key] = own
        rows = map(_row, _labels([*settings.values()]), groups.values())
        return cls([*rows], [[*map(_curve, it)] for it in groups.values()])

    def __repr__(self) -> str:
        rows = [[*self.table[0]]] + [
            [it if isinstance(it, str) else number(it) for it in row.values()] for row in self.table
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return printable("\n".join(lines))

    def plot(self, *, file: str | Path | None = None, size: Any = None, figure: Any = None) -> Any:
        """The learning curves, with a band from the best to the worst seed. Returns the figure."""
        from idvrl_fem.reporting.pictures import charts, render, style
        from idvrl_fem.reporting.pictures.canvas import Canvas

        wishes = Wishes([] if file is None else [Path(file)], size=size)
        if wishes.ending_in(MOVIES):
            raise InputError("a comparison makes no movie")
        labels = [it["label"] for it in self.table]
        with render.names_as_text(labels):
            drawn = charts.comparison(labels, self.curves, Canvas(size, figure))
            for path in wishes.files:
                style.save(drawn, path)
        return drawn
