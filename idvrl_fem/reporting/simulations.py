"""Fill a simulation's folder. Everything is saved before anything is drawn."""

from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.recording import Recording
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting import paraview, scene_building
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.reporting.tables import write_table
from idvrl_fem.reporting.writing import draw_field
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import write_json
from idvrl_fem.runtime.arrays import Floats, evenly_chosen
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_MOST_CELLS, _MOST_CURVES = 5_000_000, 12


def write_simulation(
    out: Path, plant: Plant, found: Recording, summary: dict[str, Any], plots: bool
) -> None:
    display, names = plant.display, plant.readings.names()
    write_json(out / folder.SUMMARY, summary)
    readings = found.readings.reshape(*found.readings.shape[:2], -1)
    columns = [k for k, name in enumerate(names) if name]
    names, readings = [names[k] for k in columns], readings[..., columns]
    _write_rollouts(out / folder.READING_TABLE, names, plant.period, readings)
    if display.actuators:
        _write_rollouts(out / folder.CONTROL_TABLE, display.actuators, plant.period, found.controls)
    frames = evenly_chosen(len(found.times), 401 if display.nodes.shape[1] == 1 else 51)
    times, states = found.times[frames], found.states[:, frames]
    shown = display.shown(states, times[-1]).T[None]
    scene = scene_building.field_scene(display, ["simulated"], times, shown)
    fields = display.nodal_values(states).transpose(2, 0, 1)[None]
    paraview.write_series(out, scene, display.fields, fields)
    if plots:
        try:
            _draw(out, plant, scene, names, readings[0], found.controls[0])
        except Exception as error:  # No picture is worth the results.
            _log.warning("the results are saved, but drawing failed: %s", error)


def _write_rollouts(path: Path, names: list[str], period: float, values: Floats) -> None:
    """With several rollouts, a first column numbers them."""
    count = min(len(values), max(1, _MOST_CELLS // values[0].size))
    if count < len(values):
        _log.info("%s holds only the first %d rollouts.", path.name, count)
    numbers = [[k] * (len(values) > 1) for k in range(count)]
    rows = (
        [*number, float(f"{step * period:.12g}"), *row]
        for number, own in zip(numbers, values, strict=False)
        for step, row in enumerate(own.tolist())
    )
    write_table(path, ["rollout"] * (len(values) > 1) + ["t", *names], rows)


def _draw(
    out: Path, plant: Plant, scene: Scene, names: list[str], readings: Floats, controls: Floats
) -> None:
    from idvrl_fem.reporting.pictures import charts, render  # Matplotlib is slow to import.

    with render.names_as_text(names, plant.display.actuators):
        some, times = (
            evenly_chosen(len(names), _MOST_CURVES),
            plant.period * np.arange(len(readings)),
        )
        charts.readings(
            out / folder.READING_CHART, times, readings[:, some], [names[k] for k in some]
        )
        if actuators := plant.display.actuators:
            charts.control_signals(out / folder.CONTROL_CHART, plant.period, controls, actuators)
    draw_field(out, scene)
