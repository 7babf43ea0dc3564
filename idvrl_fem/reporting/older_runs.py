"""What earlier releases kept elsewhere in a run folder."""

import csv
from contextlib import suppress

import numpy as np

from idvrl_fem.discretize.markers import regions_of
from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.runs import folder
from idvrl_fem.runs.run import StoredRun
from idvrl_fem.runs.storage import read_bytes


def completed(dataset: Dataset, run: StoredRun) -> Dataset:
    """With its controls and regions, unless their files are gone or its equation is not at hand."""
    if dataset.has_statistics:
        return dataset
    scene, arrays, facts = dataset.scene, dict(dataset.arrays), dict(dataset.facts)
    with suppress(ValueError):
        text = read_bytes(run.path / folder.CONTROL_TABLE).decode("utf-8-sig")
        head, *rows = csv.reader(text.splitlines(keepends=True))
        arrays["controls"] = np.array(rows, dtype=float)[:, 1:]
        facts |= {"actuators": head[1:], "period": scene.times[-1] / len(rows)}
    with suppress(ValueError):
        mesh = run.problem.mesh
        regions = regions_of(mesh, (scene.points - mesh.origin) / mesh.unit, scene.cells)
        arrays |= {f"region.{k}": cells for k, cells in enumerate(regions.values())}
        facts["regions"] = list(regions)
    return Dataset(scene, arrays, facts)
