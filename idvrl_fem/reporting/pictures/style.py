"""What all pictures share."""

import itertools
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from idvrl_fem.plant.display import Marker
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError

ACTUATOR, TARGET, SENSOR = "#00b4e6", "#19c837", "#e040c8"
WANTED = "wanted"  # The title of a panel that has values only on the targets.
CASES = ("#e8590c", "#3b6fb6")
_GROUPS = ("#d62728", "#1f77b4", "#ff7f0e", "#9467bd", "#8c564b", "#2ca02c", "#e377c2", "#17becf")
_THINNEST = 15


def endless_colours() -> Iterator[str]:
    return itertools.cycle(_GROUPS)


def stretched(scene: Scene) -> Scene:
    """A thin plate's cross-section would be a mere line."""
    extent = np.ptp(scene.points, axis=0)
    if len(extent) != 2 or scene.dimension != 2 or extent.max() < _THINNEST * extent.min():
        return scene
    factor = float(f"{extent.max() / extent.min() / 6:.1g}")
    factors, note = (
        np.where(extent < extent.max(), factor, 1),
        f" ({'xy'[extent.argmin()]} stretched {factor:g} times)",
    )
    markers = [
        replace(it, position=it.position * factors, outline=it.outline * factors)
        for it in scene.markers
    ]
    return replace(
        scene,
        points=scene.points * factors,
        markers=markers,
        panels=[it + note for it in scene.panels],
    )


def coloured(markers: Sequence[Marker]) -> Iterator[tuple[Marker, str]]:
    fixed, groups = (
        {"actuator": ACTUATOR, "target": TARGET, "sensor": SENSOR},
        endless_colours(),
    )
    return ((marker, fixed.get(marker.kind) or next(groups)) for marker in markers)


def labels(scene: Scene) -> Iterator[tuple[Marker, str, Floats]]:
    """Each name with its colour and a free place for it, just above its marker if possible."""
    size = np.ptp(scene.points, axis=0).max()
    line = size * np.eye(scene.points.shape[1])[-1] * (0.03 if is_wide(scene) else 0.055)
    taken: list[Floats] = []
    for marker, colour in coloured(scene.markers):
        # Over a moving field, point actuators go unnamed, since they often sit on the targets.
        is_dot = marker.kind == "actuator" and not len(marker.outline)
        if not marker.name or (is_dot and len(scene.times) > 1) or len(scene.panels) > 2:
            continue
        places = [marker.position + shift * line for shift in (1, -1, 2, -2, 3, -3)]
        room = np.where(line > 0, 0.9 * line, 0.15 * size)
        free = (at for at in places if all((abs(at - other) > room).any() for other in taken))
        taken.append(next(free, places[0]))
        yield marker, colour, taken[-1]


def colour_of(scene: Scene, panel: int) -> str:
    return CASES[scene.panels[panel] == "uncontrolled"]


def words_of(scene: Scene) -> str:
    labels = map(scene.scale_label, range(len(scene.panels)))
    return " ".join(
        [*scene.panels, *labels, *(scene.units or {}).values(), *(it.name for it in scene.markers)]
    )


def legend_entries(scene: Scene) -> dict[str, str]:
    return {
        marker.kind: colour for marker, colour in coloured(scene.markers) if marker.kind != "group"
    }


def title(scene: Scene, panel: int, frame: int) -> str:
    unit = f" {scene.units['time']}" if scene.units and "time" in scene.units else ""
    when = f", t = {scene.times[frame]:.3g}{unit}" if len(scene.times) > 1 else ""
    has_blown_up = (
        not np.isfinite(scene.values[panel, frame]).all() and scene.panels[panel] != WANTED
    )
    return scene.panels[panel] + (": blown up" if has_blown_up else when)


def is_wide(scene: Scene) -> bool:
    """Whether panels go one above the other."""
    extent = np.ptp(scene.points, axis=0)
    return len(extent) == 2 and bool(extent[0] > 2.2 * extent[1])


def section_point(scene: Scene) -> Floats:
    """Where to cut a solid: in its first target, or where the field stands out most."""
    values = np.nan_to_num(scene.values[0, scene.frame])
    shaped = (it for it in scene.markers if it.kind == "target" and len(it.outline))
    point = next(
        (it.position for it in shaped), scene.points[np.abs(values - values.mean()).argmax()]
    )
    # A cut along the surface would show nothing.
    inside = scene.points[scene.cells].mean(axis=1)
    nearest = inside[np.linalg.norm(inside - point, axis=1).argmin()]
    return np.asarray(point + 0.5 * (nearest - point))


def make_room(path: Path) -> None:
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError(f"{path}: this needs the program ffmpeg. Install it, or write a .gif")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from None


def save(figure: Any, path: Path) -> None:
    """Of a subfigure, the whole figure."""
    make_room(path)
    figure.figure.savefig(path)


def save_animation(path: Path, frames: Sequence[Floats]) -> None:
    make_room(path)
    pixels, pause = [np.asarray(frame)[..., :3] for frame in frames], max(40, 4000 // len(frames))
    if path.suffix.lower() == ".mp4":
        height, width = pixels[0].shape[:2]
        source = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {1000 / pause:g} -i -"
        result = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -pix_fmt yuv420p"
        command = ["ffmpeg", "-y", "-v", "error", *source.split(), *result.split()]
        content = b"".join(it.tobytes() for it in pixels)
        done = subprocess.run([*command, f"file:{path}"], input=content, capture_output=True)
        if done.returncode:
            raise OSError(f"ffmpeg failed: {done.stderr.decode(errors='replace')[-200:]}")
        return
    images = [Image.fromarray(frame) for frame in pixels]
    # One palette for all frames, or the colours would flicker.
    sample = Image.fromarray(np.vstack([frame[::3, ::3] for frame in pixels]))
    palette = sample.quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    pauses = [pause] * len(rest) + [1200]
    first.save(path, save_all=True, append_images=rest, duration=pauses, loop=0)
