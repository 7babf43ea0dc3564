"""Fill a run folder with results. Everything is saved before anything is drawn."""

from itertools import zip_longest
from pathlib import Path

import numpy as np

from idvrl_fem.evaluation.performance import COURSES
from idvrl_fem.reporting import paraview
from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.pictures.wishes import Wishes
from idvrl_fem.reporting.results import Result, Run, drawn
from idvrl_fem.reporting.tables import write_table
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import read_json
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
CASES = ["controlled", "uncontrolled"]
_FRAMES = 25  # The report holds its movie, which must stay small.


def write_results(run: Path, curve: Curve, dataset: Dataset | None) -> None:
    """`summary.json` must be there already. A black-box run has no dataset."""
    columns = ["iteration", "objective", "on fixed noise"][: 2 + bool(curve.standing)]
    numbers = range(1, len(curve.history) + 1)
    table = zip_longest(numbers, curve.history, curve.standing, fillvalue=np.nan)
    write_table(run / folder.CURVE_TABLE, columns, (row[: len(columns)] for row in table))
    if dataset is None:
        return
    columns, targets = ["name", "desired", "achieved"], read_json(run / folder.SUMMARY)["targets"]
    write_table(
        run / folder.TARGET_TABLE, columns, ([it[key] for key in columns] for it in targets)
    )
    dataset.save(run)
    controls, facts = dataset.arrays["controls"], dataset.facts
    signals = np.column_stack([facts["period"] * np.arange(len(controls)), controls])
    write_table(run / folder.CONTROL_TABLE, ["t", *facts["actuators"]], signals.tolist())
    if targets:
        _write_courses(run / folder.COURSE_TABLE, dataset)
    paraview.write_series(run, dataset)


def _write_courses(path: Path, dataset: Dataset) -> None:
    targets, courses = dataset.facts["targets"], dataset.arrays["courses"]
    times = dataset.facts["time_step"] * np.arange(1, courses.shape[2] + 1)
    own = np.array(
        [[it["has_value"] or k not in ("wanted", "error") for k in COURSES] for it in targets]
    )
    titles = np.array([[f"{it['name']}: {kind}" for kind in COURSES] for it in targets])
    head = ["t", *titles[own].tolist(), *(f"{it['name']}: std" for it in targets)]
    write_table(path, head, np.vstack([times, courses[own], dataset.arrays["spreads"]]).T.tolist())


def draw_results(path: Path, dataset: Dataset | None) -> None:
    run = Run(path)
    summary, pictures = run.summary, {"learning_curve": [folder.CURVE_CHART]}
    if dataset:
        for kind, name, is_wanted in (
            ("ranges", folder.RANGE_CHART, summary.get("sweeps")),
            ("places", folder.PLACE_CHART, summary.get("placement")),
            ("steps", folder.STEP_CHART, "steps.times" in dataset.arrays),
            ("errors", folder.COURSE_CHART, summary["targets"]),
            ("controls", folder.CONTROL_CHART, True),
            ("profile", folder.PROFILE_CHART, dataset.scene.is_line),
        ):
            pictures |= {kind: [name]} if is_wanted else {}
        pictures["field"] = [folder.PICTURE, folder.ANIMATION]
    draw_pictures(run, path, pictures)


def draw_pictures(result: Result, out: Path, pictures: dict[str, list[str]]) -> None:
    """As `plot` would. `pictures` has the files of each kind."""
    try:
        for kind, names in pictures.items():
            drawn(result, kind, Wishes([out / it for it in names], frames=_FRAMES))
    except Exception as error:  # No picture is worth a finished job.
        _log.warning("the results are saved, but drawing failed: %s", error)
