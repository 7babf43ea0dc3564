"""Fill a run folder with results. Everything is saved before anything is drawn."""

from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.performance import COURSES
from idvrl_fem.evaluation.sample import Sample
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting import paraview, scene_building
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.reporting.tables import write_table
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import read_json, write_arrays
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_CASES = ["controlled", "uncontrolled"]


def write_results(run: Path, curve: Curve, sampled: tuple[Plant, Sample] | None) -> Scene | None:
    """`summary.json` must be there already. A black-box run has nothing `sampled`."""
    summary, scene = read_json(run / folder.SUMMARY), None
    write_table(
        run / folder.CURVE_TABLE, ["iteration", "objective"], enumerate(curve.history, start=1)
    )
    if sampled:
        columns = ["name", "desired", "achieved"]
        rows = ([target[key] for key in columns] for target in summary["targets"])
        write_table(run / folder.TARGET_TABLE, columns, rows)
        scene = _save_sample(run, *sampled)
    return scene


def draw_results(
    run: Path, curve: Curve, sampled: tuple[Plant, Sample] | None, scene: Scene | None
) -> None:
    summary = read_json(run / folder.SUMMARY)
    try:
        _draw_figures(run, curve, summary)
        if sampled and scene:
            _draw_sample(run, scene, *sampled, summary.get("placement"))
    except Exception as error:  # No picture is worth a finished run.
        _log.warning("the results are saved, but drawing failed: %s", error)


def _save_sample(run: Path, plant: Plant, sample: Sample) -> Scene:
    display = plant.display
    scene = scene_building.field_scene(display, _CASES, sample.times, sample.shown)
    arrays = dict(zip(_CASES, sample.fields, strict=True)) | {
        "nodes": scene.points,
        "times": scene.times,
    }
    write_arrays(run / folder.FIELDS, arrays, {"fields": display.fields})
    scene.save(run / folder.SCENE)
    signals = np.column_stack([plant.period * np.arange(len(sample.controls)), sample.controls])
    write_table(run / folder.CONTROL_TABLE, ["t", *display.actuators], signals.tolist())
    if targets := plant.cost.targets:
        times = plant.time_step * np.arange(1, plant.steps + 1)
        own = np.array(
            [[it.weight > 0 or k not in ("wanted", "error") for k in COURSES] for it in targets]
        )
        titles = np.array([[f"{part.name}: {kind}" for kind in COURSES] for part in targets])
        write_table(
            run / folder.COURSE_TABLE,
            ["t", *titles[own].tolist()],
            np.vstack([times, sample.courses[own]]).T.tolist(),
        )
    paraview.write_series(run, scene, display.fields, sample.fields)
    return scene


def _draw_figures(run: Path, curve: Curve, summary: dict[str, Any]) -> None:
    from idvrl_fem.reporting.pictures import charts, render  # Matplotlib is slow to import.

    with render.names_as_text(summary.get("sweeps")):
        charts.learning_curve(run / folder.CURVE_CHART, curve, summary)
        if summary.get("sweeps"):
            charts.sweeps(run / folder.RANGE_CHART, summary["sweeps"])


def _draw_sample(
    run: Path, scene: Scene, plant: Plant, sample: Sample, places: dict[str, Any] | None
) -> None:
    from idvrl_fem.reporting.pictures import charts, placement, render, style

    display = plant.display
    targets = [it.name for it in plant.cost.targets]
    with render.names_as_text(display.actuators, display.fields, targets, style.words_of(scene)):
        names = display.actuators
        charts.control_signals(run / folder.CONTROL_CHART, plant.period, sample.controls, names)
        if plant.cost.targets:
            charts.target_courses(run / folder.COURSE_CHART, plant, sample.courses, sample.traces)
        if places:
            placement.draw(run / folder.PLACE_CHART, scene, places)
        draw_field(run, scene)
        if not scene.is_line:
            return
        wanted = []
        for target in plant.cost.targets:
            values = np.full(len(display.nodes), np.nan)
            if target.weight and not (target.balance or target.live):
                values[target.nodes] = target.desired(plant.steps * plant.time_step)
            wanted.append((target.field, values))
        finals = {field: sample.finals[:, display.fields.index(field)] for field, _ in wanted}
        finals = finals or {display.fields[0]: sample.finals[:, 0]}
        charts.final_profiles(run / folder.PROFILE_CHART, scene, finals, wanted)


def draw_field(out: Path, scene: Scene) -> None:
    from idvrl_fem.reporting.pictures import charts, matplotlib_view, render, style

    with render.names_as_text(style.words_of(scene)):
        if scene.is_line:
            charts.space_time(out / folder.PICTURE, scene)
            matplotlib_view.write(scene, None, out / folder.ANIMATION)
        elif render.draw(scene, out / folder.PICTURE, out / folder.ANIMATION) != "PyVista":
            _log.info("PyVista cannot draw here, so Matplotlib did (%s)", render.OPENGL_ADVICE)
