"""A scene in Matplotlib: for 1D, and wherever there is no OpenGL."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from idvrl_fem.mesh.simplices import outer_facets
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats

Update = Callable[[Floats], object]


def mark_line(axes: Any, scene: Scene) -> None:
    """Actuators as dashed lines, and targets as bars along the bottom."""
    along_x = axes.get_xaxis_transform()
    for marker, colour in style.coloured(scene.markers):
        x = marker.position[0]
        if marker.kind == "target" or np.ptp(marker.outline if len(marker.outline) else 0) > 0:
            span = [marker.outline.min(), marker.outline.max()]
            axes.plot(
                span, [0.01, 0.01], color=colour, lw=6, transform=along_x, solid_capstyle="butt"
            )
        else:
            axes.axvline(x, color=colour, linestyle="--", linewidth=1.2)
        if marker.name and len(scene.times) == 1:
            height = 0.05 if marker.kind == "target" else 0.65
            axes.text(x, height, marker.name, transform=along_x, rotation=90, ha="right")


def add_legend(figure: Figure, scene: Scene, more: dict[str, str] | None = None) -> None:
    entries = (more or {}) | style.legend_entries(scene)
    if handles := [
        Line2D([], [], color=colour, lw=3, label=name) for name, colour in entries.items()
    ]:
        figure.legend(
            handles=handles, loc="outside lower center", ncols=len(handles), frameon=False
        )


def add_colour_bar(axes: Any, scene: Scene, panel: int, **looks: Any) -> None:
    """One after the last panel, or one for each if their scales differ."""
    last, (colours, limits) = len(scene.panels) - 1, scene.colours(panel)
    if panel == last or scene.has_own_scale(last):
        axes.figure.colorbar(
            ScalarMappable(Normalize(*limits), colours),
            ax=axes if scene.has_own_scale(last) else axes.figure.axes,
            label=scene.scale_label(panel),
            **looks,
        )


def _line(axes: Any, scene: Scene, panel: int) -> Update:
    order = np.argsort(scene.points[:, 0])
    x = scene.points[order, 0]
    (line,) = axes.plot(x, 0 * x, "-" if scene.label else ".-", color=style.CASES[panel])
    finite = scene.on_scale_of(panel)
    margin = 0.06 * np.ptp(finite) or 1.0
    axes.set(
        xlabel="x",
        ylabel=scene.scale_label(panel),
        ylim=(finite.min() - margin, finite.max() + margin),
    )
    mark_line(axes, scene)
    return lambda values: line.set_ydata(values[order])


def _sheet(axes: Any, scene: Scene, panel: int) -> Update:
    colours, limits = scene.colours(panel)
    in_space = scene.points.shape[1] == 3
    triangles = outer_facets(scene.cells)[0] if scene.dimension == 3 else scene.cells
    looks = (
        {"cmap": colours, "clim": limits} if scene.label else {"cmap": "Greys", "clim": (-1, 12)}
    )
    edges = "none" if scene.label else "#a8b0bc"
    faces: Any
    if scene.dimension == 1:
        lines = Line3DCollection if in_space else LineCollection
        faces = lines(list(scene.points[triangles]), linewidths=6, capstyle="round", **looks)
    elif in_space:
        # Smoothed edges would leave pale seams between the triangles.
        faces = Poly3DCollection(
            scene.points[triangles], edgecolors=edges, linewidths=0.3, antialiased=False, **looks
        )
    if in_space:
        axes.add_collection3d(faces)
        axes.set(xlabel="x", ylabel="y", zlabel="z")
        axes.view_init(azim=45)
        axes.locator_params(nbins=4)
        axes.computed_zorder = False
    elif scene.dimension == 1:
        axes.add_collection(faces)
        axes.autoscale_view()
    else:
        flat = np.zeros(len(triangles))
        faces = axes.tripcolor(
            *scene.points.T, triangles, facecolors=flat, edgecolors=edges, **looks
        )
    axes.set_aspect("equal")
    for marker, colour in style.coloured(scene.markers):
        if len(marker.outline) and in_space:
            axes.add_collection3d(Line3DCollection(list(marker.outline), colors=colour, zorder=3))
        elif len(marker.outline):
            axes.add_collection(LineCollection(list(marker.outline), colors=colour, zorder=3))
        else:
            axes.plot(*marker.position[:, None], "o", color=colour, markersize=4, zorder=4)
    for marker, colour, position in style.labels(scene):
        box = {"facecolor": "white", "edgecolor": colour, "alpha": 0.8, "pad": 1}
        axes.text(*position, marker.name, fontsize=8, ha="center", va="center", bbox=box, zorder=5)
    if scene.label:
        add_colour_bar(axes, scene, panel, shrink=0.7, pad=0.08)
    return lambda values: faces.set_array(values[triangles].mean(axis=1))


def write(scene: Scene, picture: Path | None, animation: Path | None) -> None:
    count, stacked = len(scene.panels), style.is_wide(scene)
    figure = Figure(
        figsize=(10, 3.2 * count if stacked else 3.6 if scene.is_line else 5),
        layout="constrained",
    )
    canvas = FigureCanvasAgg(figure)
    options = {"projection": "3d"} if scene.points.shape[1] == 3 else {}
    panels = figure.subplots(
        *((count, 1) if stacked else (1, count)), squeeze=False, subplot_kw=options
    ).ravel()
    draw = _line if scene.is_line else _sheet
    updates = [draw(axes, scene, panel) for panel, axes in enumerate(panels)]
    add_legend(figure, scene)

    def frame_image(frame: int) -> Floats:
        for panel, (axes, update) in enumerate(zip(panels, updates, strict=True)):
            update(scene.values[panel, frame])
            axes.set_title(style.title(scene, panel, frame))
        canvas.draw()
        return np.array(canvas.buffer_rgba())

    frame_image(len(scene.times) - 1)
    figure.set_layout_engine("none")  # Or the panels would shift between frames.
    if picture is not None:
        figure.savefig(picture)
    if animation is not None:
        style.save_animation(
            animation, [frame_image(frame) for frame in style.animation_frames(scene)]
        )
