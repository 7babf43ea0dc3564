"""Fill a simulation's folder. Everything is saved before anything is drawn."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.recording import Recording
from idvrl_fem.evaluation.sample import moments_in, sample_of
from idvrl_fem.reporting import paraview
from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.results import Saved
from idvrl_fem.reporting.tables import write_table
from idvrl_fem.reporting.writing import draw_pictures
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import write_json
from idvrl_fem.runtime.arrays import Floats, evenly_chosen
from idvrl_fem.runtime.log import Log
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)
_MOST_CELLS, _MOST_CURVES, _MOST_LOGGED = 5_000_000, 12, 60


def write_simulation(
    out: Path, dataset: Dataset, names: list[str], found: Recording, summary: dict[str, Any]
) -> None:
    """`names` are those of the readings, and empty for one that is not to be listed."""
    write_json(out / folder.SUMMARY, summary)
    period, actuators = dataset.facts["period"], dataset.facts["actuators"]
    readings = found.readings.reshape(*found.readings.shape[:2], -1)[..., [*map(bool, names)]]
    _write_rollouts(out / folder.READING_TABLE, [*filter(None, names)], period, readings)
    if actuators:
        _write_rollouts(out / folder.CONTROL_TABLE, actuators, period, found.controls)
    if actuators and len(readings) == 1 and readings.shape[2] <= _MOST_LOGGED:
        inputs = np.pad(found.controls, ((0, 0), (0, 1), (0, 0)), "edge")
        titles = [*actuators, *filter(None, names)]
        _write_rollouts(out / folder.LOG_TABLE, titles, period, np.dstack([inputs, readings]))
    dataset.save(out)
    paraview.write_series(out, dataset)


def dataset_of(simulator: FieldSimulator, found: Recording, units: dict[str, str]) -> Dataset:
    """With some of the first rollout's readings, to draw."""
    names = simulator.plant.readings.names()
    listed = np.flatnonzero([*map(bool, names)])
    drawn = listed[evenly_chosen(len(listed), _MOST_CURVES)]
    readings = {"readings": found.readings[0].reshape(found.readings.shape[1], -1)[:, drawn]}
    sample = sample_of(simulator, [found.film], [moments_in(found.film)])
    dataset = Dataset.of(simulator.plant, ["simulated"], sample, readings, units)
    return replace(dataset, facts=dataset.facts | {"readings": [names[k] for k in drawn]})


def draw_simulation(out: Path, dataset: Dataset) -> None:
    kinds = {"readings": [folder.READING_CHART], "field": [folder.PICTURE, folder.ANIMATION]}
    kinds |= {"controls": [folder.CONTROL_CHART]} if dataset.facts["actuators"] else {}
    draw_pictures(Saved(out), out, kinds)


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
