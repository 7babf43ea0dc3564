"""Put runs side by side."""

from collections.abc import Iterable
from pathlib import Path

from idvrl_fem.reporting.comparison import Comparison
from idvrl_fem.reporting.results import Run
from idvrl_fem.reporting.tables import write_table
from idvrl_fem.runtime.errors import InputError

_TABLE, _PLOT = "comparison.csv", "comparison.png"


def compare(
    runs: Iterable[Run | str | Path], out: str | Path | None = None, *, overwrite: bool = False
) -> Comparison:
    """One `table` and one `plot()`. Runs that differ only in their seed make one row and one band.

    With `out`, both are written into that folder.
    """
    listed = [runs] if isinstance(runs, Run | str | Path) else runs
    opened = (it if isinstance(it, Run) else Run(it) for it in listed)
    if not (distinct := {it.path.resolve(): it for it in opened}):
        raise InputError("give at least one run to compare")
    found = Comparison.of([*distinct.values()])
    if out is not None:
        for path in (Path(out, it) for it in (_TABLE, _PLOT) if not overwrite):
            if path.exists():
                raise InputError(f"{path} exists. Give --overwrite or another --out")
        found.plot(file=Path(out, _PLOT))
        write_table(Path(out, _TABLE), [*found.table[0]], ([*it.values()] for it in found.table))
    return found
