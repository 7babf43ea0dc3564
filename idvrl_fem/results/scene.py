"""What a picture shows, as plain arrays. Drawing needs nothing else."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.results.storage import read_arrays, write_arrays

MarkerKind = Literal["actuator", "target", "sensor", "group"]
_OFF_SCALE = 20


@dataclass(frozen=True)
class Marker:
    """A label at `position`, with an `outline` shaped (segments, 2, coordinates)."""

    kind: MarkerKind
    name: str
    position: Floats
    outline: Floats


@dataclass(frozen=True)
class Scene:
    """`values` is shaped (panels, times, points). Without a `label`, only the mesh is drawn."""

    points: Floats
    cells: Ints
    panels: list[str]
    label: str
    times: Floats
    values: Floats
    markers: list[Marker]

    @property
    def dimension(self) -> int:
        return int(self.cells.shape[1]) - 1

    def is_off_scale(self, panel: int) -> bool:
        """Whether it has grown so far that the first panel would look blank on its scale."""
        return bool(self._ranges[panel] > _OFF_SCALE * self._ranges[0] > 0)

    @cached_property
    def _ranges(self) -> list[float]:
        return [
            float(np.ptp(np.nan_to_num(part, nan=1e30).clip(-1e30, 1e30))) for part in self.values
        ]

    def title(self, panel: int) -> str:
        return self.panels[panel] + (
            " (off the scale)" if self.label and self.is_off_scale(panel) else ""
        )

    def colours(self) -> tuple[str, tuple[float, float]]:
        """A colour map and its range, centred if the values have both signs."""
        shown = self.values[[not self.is_off_scale(panel) for panel in range(len(self.values))]]
        finite = shown[np.isfinite(shown)]
        low, high = np.quantile(finite, [0.0005, 0.9995]).tolist() if finite.size else (0.0, 1.0)
        if min(-low, high) > 0.4 * max(-low, high):
            # A few extreme values, such as a wall's vorticity, would wash the rest out.
            reach = min(max(-low, high), 1.5 * float(np.quantile(np.abs(finite), 0.9))) or high
            return "RdBu_r", (-reach, reach)
        return "inferno", (low, high if high > low else low + 1)

    def save(self, path: Path) -> None:
        arrays = {key: getattr(self, key) for key in ("points", "cells", "times", "values")}
        for k, marker in enumerate(self.markers):
            arrays |= {f"position.{k}": marker.position, f"outline.{k}": marker.outline}
        markers = [[marker.kind, marker.name] for marker in self.markers]
        write_arrays(path, arrays, {"panels": self.panels, "label": self.label, "markers": markers})

    @classmethod
    def load(cls, path: Path) -> "Scene":
        arrays, facts = read_arrays(path)
        markers = [
            Marker(kind, name, arrays[f"position.{k}"], arrays[f"outline.{k}"])
            for k, (kind, name) in enumerate(facts["markers"])
        ]
        geometry = (arrays["points"], arrays["cells"])
        return cls(
            *geometry, facts["panels"], facts["label"], arrays["times"], arrays["values"], markers
        )
