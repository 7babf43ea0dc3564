"""All that is kept of a job's rollouts: for the results in Python, the pictures and ParaView."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.evaluation.sample import Sample
from idvrl_fem.plant.cost import PlacedTarget
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import read_arrays, write_arrays
from idvrl_fem.runtime.arrays import Arrays, Floats, Ints
from idvrl_fem.runtime.errors import InputError, unknown_name

STATISTICS = ("mean", "std")


@dataclass(frozen=True)
class Dataset:
    """The scene's panels name the cases, such as controlled and uncontrolled.

    `arrays` has each case's rollout by that name, and `CASE_mean` and `CASE_std`, all shaped
    (times, fields, nodes). Older runs lack the latter, and all but the fields' names in `facts`.
    """

    scene: Scene
    arrays: Arrays
    facts: dict[str, Any]

    @classmethod
    def of(
        cls, plant: Plant, cases: list[str], sample: Sample, more: Arrays, units: dict[str, str]
    ) -> "Dataset":
        display, regions = plant.display, plant.display.regions()
        geometry = display.nodes, display.cells
        scene = Scene(
            *geometry,
            cases,
            display.label,
            sample.times,
            sample.shown,
            display.markers(),
            units=units,
        )
        arrays = {"nodes": display.nodes, "times": sample.times, "controls": sample.controls} | more
        for ending, each in (("", sample.fields), ("_mean", sample.means), ("_std", sample.stds)):
            arrays |= {case + ending: it for case, it in zip(cases, each, strict=True)}
        arrays |= {f"region.{k}": cells for k, cells in enumerate(regions.values())}
        for k, part in enumerate(plant.cost.targets):
            if part.weight and not (part.balance or part.live):
                final = part.desired(plant.steps * plant.time_step)
                arrays[f"wanted.{k}"] = np.broadcast_to(final, part.nodes.shape).astype(np.float32)
                arrays[f"covered.{k}"] = part.nodes.astype(np.int32)
        facts: dict[str, Any] = {"fields": list(display.fields), "actuators": display.actuators}
        facts |= {"regions": list(regions), "targets": [*map(_of_target, plant.cost.targets)]}
        arrays["bounds"] = plant.drive.bounds
        timing = {"period": plant.period, "time_step": plant.time_step}
        counts = {"rollouts": sample.rollouts, "has_ranges": bool(plant.ranges)}
        return cls(scene, arrays, facts | timing | counts)

    @classmethod
    def load(cls, path: Path) -> "Dataset":
        scene = Scene.load(folder.file_in(path, folder.SCENE))
        return cls(scene, *read_arrays(folder.file_in(path, folder.FIELDS)))

    def save(self, path: Path) -> None:
        write_arrays(path / folder.FIELDS, self.arrays, self.facts)
        self.scene.save(path / folder.SCENE)

    def at_frames(self, frames: Ints) -> "Dataset":
        scene, own = self.scene, self.arrays
        timed = [case + it for case in scene.panels for it in ("", "_mean", "_std")]
        scene = replace(scene, times=scene.times[frames], values=scene.values[:, frames])
        arrays = own | {key: own[key][frames] for key in ("times", *timed) if key in own}
        return Dataset(scene, arrays, self.facts)

    @property
    def has_statistics(self) -> bool:
        return "rollouts" in self.facts

    def require_statistics(self) -> None:
        if not self.has_statistics:
            raise InputError(
                "this run is of an earlier release, and has no statistics over its rollouts. "
                "`evaluate` makes them"
            )

    def case(self, controlled: bool) -> str:
        if not controlled and len(self.scene.panels) == 1:
            raise InputError("a simulation has one case. Simulate again with no controller")
        return self.scene.panels[not controlled]

    def values(self, case: str, name: str | None, statistic: str = "") -> Floats:
        """Shaped (times, nodes). `name` may also be that of what pictures show."""
        fields, scene = self.facts["fields"], self.scene
        known = dict.fromkeys(fields if statistic else [*fields, scene.label])
        if name is not None and name not in known:
            raise InputError(unknown_name("field", str(name), known))
        if name is not None and name not in fields:
            return np.asarray(scene.values[scene.panels.index(case)])
        if statistic:
            self.require_statistics()
        own = self.arrays[f"{case}_{statistic}" if statistic else case]
        return own[:, fields.index(name) if name else 0]

    def point_data(self, case: str, frame: int) -> Arrays:
        names = dict.fromkeys([*self.facts["fields"], self.scene.label])
        found = {name: self.values(case, name)[frame] for name in names}
        for statistic in STATISTICS * self.has_statistics:
            for name in self.facts["fields"]:
                found.setdefault(f"{name}_{statistic}", self.values(case, name, statistic)[frame])
        return found

    def cell_data(self) -> Arrays:
        """1 within each region, by its name, and `region`, the number of the last that holds."""
        names, count = self.facts.get("regions", ()), len(self.scene.cells)
        numbers, found = np.zeros(count, np.int32), dict[str, Any]()
        for k, name in enumerate(names):
            numbers[cells := self.arrays[f"region.{k}"]] = k + 1
            found[name] = np.bincount(cells, minlength=count).astype(np.uint8)
        return {"region": numbers} | found if names else {}

    def wanted(self, target: int) -> Floats:
        """At the final time. NaN where this target wants nothing."""
        values = np.full(len(self.scene.points), np.nan)
        if f"wanted.{target}" in self.arrays:
            values[self.arrays[f"covered.{target}"]] = self.arrays[f"wanted.{target}"]
        return values

    def frame_at(self, t: float | None) -> int:
        times = self.scene.times
        if t is None:
            return len(times) - 1
        if isinstance(t, bool) or not isinstance(t, int | float | np.number):
            raise InputError(f"t must be a number, not {t!r:.60}")
        margin = np.diff(times).max() / 2
        if not times[0] - margin <= t <= times[-1] + margin:
            raise InputError(f"t = {t:g} lies outside the stored times, 0 to {times[-1]:g}")
        return int(np.abs(times - t).argmin())


def _of_target(part: PlacedTarget) -> dict[str, Any]:
    limits = (part.limit.least, part.limit.greatest) if part.limit else ()
    counted = np.flatnonzero(part.shares)[[0, -1]] + [0, 1]
    return {
        "name": part.name,
        "field": part.field,
        "label": part.measure if part.balance else part.field,
        "has_value": bool(part.weight),
        "is_one_number": len(part.offset) == 1,
        "tolerance": part.tolerance,
        "limits": [float(it) for it in limits if np.isfinite(it)],
        "window": None if part.shares.all() else counted.tolist(),
    }
