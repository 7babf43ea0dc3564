"""The paper's two figures of results, from our runs. Those that are not there yet are trained.

python -m benchmarks.figures
"""

from matplotlib.figure import Figure

import idvrl_fem as iv
from benchmarks.common import FIGURES, RUNS, built_in

TITLES = {
    "heat1d": "Heat",
    "burgers1d": "Burgers",
    "nagumo1d": "Nagumo",
    "heat1d_boundary": "Heat, controlled at its ends",
}


def run_of(name: str) -> iv.Run:
    """The one that `benchmarks.paper` makes."""
    if (path := RUNS / f"{name}-fem-0").joinpath("summary.json").exists():
        return iv.Run(path)
    return iv.train(built_in(name), path, backend="fem", resume=True, plots=False)


if __name__ == "__main__":
    figure = Figure(figsize=(17, 7.5), layout="constrained")
    columns = figure.subfigures(2, len(TITLES)).T
    for (name, title), (above, below) in zip(TITLES.items(), columns, strict=True):
        run = run_of(name)
        run.plot("field", controlled=True, figure=above)
        run.plot("profile", figure=below)
        above.suptitle(title)
    figure.savefig(FIGURES / "paper_1d.png")
    run_of("heat2d").plot("snapshots", file=FIGURES / "paper_2d.png", size=(12, 3.4))
