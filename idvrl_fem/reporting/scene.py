"""What a picture shows, as plain arrays. Drawing needs nothing else."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.plant.display import Marker
from idvrl_fem.runs.storage import read_arrays, write_arrays
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.text import with_unit

_OFF_SCALE = 5
_ARRAYS = "points", "cells", "times", "values"
_FACTS = "panels", "label", "frame", "cmap", "clim", "size", "units"


@dataclass(frozen=True)
class Scene:
    """`values` is shaped (panels, times, points). Without a `label`, only the mesh is drawn.

    A still shows the time numbered `frame`. `cmap` lists colours, and like `clim` and `size`, in
    inches, is the user's choice if there is one.
    """

    points: Floats
    cells: Ints
    panels: list[str]
    label: str
    times: Floats
    values: Floats
    markers: list[Marker]
    frame: int = -1
    cmap: list[str] | None = None
    clim: tuple[float, float] | None = None
    size: tuple[float, float] | None = None
    units: dict[str, str] | None = None

    @property
    def dimension(self) -> int:
        return int(self.cells.shape[1]) - 1

    @property
    def is_line(self) -> bool:
        """Whether values are drawn as a graph over x. On a curve, they are drawn as colours."""
        return self.points.shape[1] == 1

    @cached_property
    def _ranges(self) -> list[float]:
        """Of each panel's values. 0 for one that blew up, since no scale can hold that."""
        parts = [self._later(self.values[0]), *self.values[1:]]
        return [float(np.ptp(part)) if np.abs(part).max() < 1e30 else 0.0 for part in parts]

    def _later(self, values: Floats) -> Floats:
        """What a controller holds. The start may be far from that, and would hide it.

        A graph over x must have room for the start too.
        """
        later = values[len(values) // 2 :]
        return later if not self.is_line and np.ptp(later) > 1e-3 * np.ptp(values) else values

    def has_own_scale(self, panel: int) -> bool:
        """Whether it has grown so far that the first panel would look blank on a common scale."""
        return bool(
            self.label and not self.clim and self._ranges[panel] > _OFF_SCALE * self._ranges[0] > 0
        )

    def on_scale_of(self, panel: int) -> Floats:
        """The values that set a panel's scale."""
        own = self.has_own_scale(panel)
        alike = [k for k, size in enumerate(self._ranges) if size and self.has_own_scale(k) == own]
        values = self.values[alike or slice(None)]
        if alike == [0] and len(self.panels) > 1:
            is_dwarfed = np.ptp(values) > _OFF_SCALE * self._ranges[0]
            values = self._later(values[0]) if is_dwarfed else values
        values = values[np.abs(values) < 1e30]
        return values if values.size else np.zeros(1)

    def labelled(self, label: str, key: str | None = None) -> str:
        return with_unit(label, self.units, key)

    def scale_label(self, panel: int) -> str:
        return self.labelled(self.label, self.label.split(" of ")[-1]) + (
            ", on its own scale" if self.has_own_scale(panel) else ""
        )

    def colours(self, panel: int = 0) -> tuple[Any, tuple[float, float]]:
        """A colour map and its range."""
        from matplotlib.colors import ListedColormap

        name, limits = self._usual_colours(panel)
        return ListedColormap(self.cmap) if self.cmap else name, self.clim or limits

    def _usual_colours(self, panel: int) -> tuple[str, tuple[float, float]]:
        """Centred, if the values have both signs."""
        finite = self.on_scale_of(panel)
        low, high = np.quantile(finite, [0.0005, 0.9995]).tolist()
        if self.has_own_scale(panel) and low < 0 < high:
            reach = float(np.abs(finite).max())
            return "RdBu_r", (-reach, reach)
        if low < 0 < high and self.has_own_scale(len(self.panels) - 1):
            reach = 1.5 * max(-low, high)  # Paler, beside one that is far larger.
            return "RdBu_r", (-reach, reach)
        if min(-low, high) > 0.4 * max(-low, high):
            # A few extreme values, such as a wall's vorticity, would wash the rest out.
            reach = min(max(-low, high), 1.5 * float(np.quantile(np.abs(finite), 0.9))) or high
            return "RdBu_r", (-reach, reach)
        return "inferno", (low, high if high > low else low + 1)

    def save(self, path: Path) -> None:
        arrays = {key: getattr(self, key) for key in _ARRAYS}
        for k, marker in enumerate(self.markers):
            arrays |= {f"position.{k}": marker.position, f"outline.{k}": marker.outline}
        markers = [[marker.kind, marker.name] for marker in self.markers]
        write_arrays(path, arrays, {it: getattr(self, it) for it in _FACTS} | {"markers": markers})

    @classmethod
    def load(cls, path: Path) -> "Scene":
        arrays, facts = read_arrays(path)
        markers = [
            Marker(kind, name, arrays[f"position.{k}"], arrays[f"outline.{k}"])
            for k, (kind, name) in enumerate(facts["markers"])
        ]
        parts: dict[str, Any] = {it: arrays[it] for it in _ARRAYS} | {"markers": markers}
        return cls(**parts, **{it: facts[it] for it in _FACTS if it in facts})
