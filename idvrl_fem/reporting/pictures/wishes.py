"""What the user asks of a picture."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.runtime.errors import InputError

RASTERS, VECTORS, MOVIES = (".png", ".jpg", ".jpeg"), (".pdf", ".svg"), (".gif", ".mp4")
_LARGEST = 50  # Inches.


@dataclass(frozen=True)
class Wishes:
    """As `Result.plot` takes them. A movie has about so many `frames`."""

    files: list[Path]
    t: Any = None
    cmap: Any = None
    clim: Any = None
    size: Any = None
    name: str | None = None
    controlled: bool | None = None
    figure: Any = None
    frames: int = 100

    def __post_init__(self) -> None:
        known = (*RASTERS, *VECTORS, *MOVIES)
        for path in (it for it in self.files if it.suffix.lower() not in known):
            raise InputError(f"{path}: a picture's name must end in one of {', '.join(known)}")
        if self.clim is not None and not np.diff(_pair(self.clim, "clim"))[0] > 0:
            raise InputError("clim must be two numbers, the lesser first")
        if self.size is not None and not all(
            1 <= it <= _LARGEST for it in _pair(self.size, "size")
        ):
            raise InputError(f"size is the width and the height in inches, from 1 to {_LARGEST}")

    def ending_in(self, suffixes: tuple[str, ...]) -> list[Path]:
        return [it for it in self.files if it.suffix.lower() in suffixes]

    def looks(self) -> dict[str, Any]:
        """As a `Scene` holds them."""
        pairs = {key: getattr(self, key) for key in ("clim", "size")}
        given = {key: _pair(it, key) for key, it in pairs.items() if it is not None}
        return given if self.cmap is None else given | {"cmap": _colours(self.cmap)}


def _pair(values: Any, what: str) -> tuple[float, float]:
    try:
        first, second = (float(it) for it in values)
        if np.isfinite([first, second]).all():
            return first, second
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be two finite numbers, not {values!r:.60}")


def _colours(cmap: Any) -> list[str]:
    from matplotlib import colormaps, colors

    try:
        found = colormaps.get_cmap(cmap)
    except (TypeError, ValueError):
        raise InputError(
            f"{cmap!r:.60} is no colour map of Matplotlib's, such as viridis"
        ) from None
    return [colors.to_hex(found(k)) for k in range(found.N)]
