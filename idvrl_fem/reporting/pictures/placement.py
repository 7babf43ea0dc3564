"""Where the movable parts went, and what that gained."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from idvrl_fem.mesh.simplices import outer_facets
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.canvas import Canvas
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats

_COLOURS = {"actuator": style.ACTUATOR, "sensor": style.SENSOR}
_MOST_NAMES = 12


def _outline(axes: Any, scene: Scene, shown: Any) -> None:
    """Seen along the shortest axis, if there are three."""
    faces = outer_facets(scene.cells)[0] if scene.dimension == 3 else scene.cells
    if scene.dimension > 1:
        flat = np.zeros(len(faces))
        axes.tripcolor(
            *scene.points[:, shown].T, faces, facecolors=flat, cmap="Greys", clim=(-1, 7)
        )
    else:
        axes.add_collection(LineCollection(list(scene.points[faces][..., shown]), colors="grey"))
    for marker in (it for it in scene.markers if it.kind == "target"):
        axes.add_collection(LineCollection(list(marker.outline[..., shown]), colors=style.TARGET))
    across, up = (scene.labelled("xyz"[it], "length") for it in shown[:2])
    axes.set(xlabel=across, ylabel=up, aspect="equal")


def draw(scene: Scene, placement: dict[str, Any], canvas: Canvas) -> Any:
    figure = canvas.figure(4.4)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    shown = np.sort(np.argsort(np.ptp(scene.points, axis=0))[-2:])
    if scene.is_line:
        left.set_xlabel(scene.labelled("x", "length"))
        left.set(ylabel="round", xlim=(scene.points.min(), scene.points.max()))
        left.locator_params(axis="y", integer=True)
    else:
        _outline(left, scene, shown)
    for number, part in enumerate(placement["parts"], start=1):
        way: Floats = np.array(part["path"])
        way = np.column_stack([way, np.arange(len(way))]) if scene.is_line else way[:, shown]
        colour = _COLOURS[part["kind"]]
        left.plot(*way.T, color=colour, linewidth=1)
        left.plot(
            *way[0], "o", color=colour, markerfacecolor="white", label=f"{part['kind']}, at first"
        )
        left.plot(*way[-1], "o", color=colour, label=f"{part['kind']}, as learned")
        if len(placement["parts"]) <= _MOST_NAMES:
            left.annotate(
                part["name"][:40],
                way[-1],
                (5, -12 * (number if scene.is_line else 1)),
                textcoords="offset points",
                fontsize=8,
            )
    objectives = np.array(placement["objectives"], dtype=float)
    right.plot(objectives, "o-", color=style.CASES[0], markersize=3)
    right.set(xlabel="round", ylabel="objective")
    right.set_yscale(
        "log"
        if np.nanmax(objectives, initial=0) > 10 * np.nanmin(objectives, initial=np.inf) > 0
        else "linear"
    )
    right.yaxis.set_major_formatter("{x:.3g}")
    right.yaxis.set_minor_formatter("")
    right.locator_params(axis="x", integer=True)
    labelled = dict(zip(*left.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=4, frameon=False)
    return figure
