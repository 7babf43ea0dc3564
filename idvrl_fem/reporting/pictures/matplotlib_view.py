"""A scene in Matplotlib: for 1D, for vector formats, and wherever there is no OpenGL."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from idvrl_fem.mesh.simplices import outer_facets
from idvrl_fem.reporting.grids import grid_of
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.canvas import Canvas
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats

_LEVELS, _INCHES_FOR_AN_ENTRY = 80, 1.6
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
        if marker.name and len(scene.times) == len(scene.panels) == 1:
            height = 0.05 if marker.kind == "target" else 0.65
            axes.text(x, height, marker.name, transform=along_x, rotation=90, ha="right")


def add_legend(figure: Figure, scene: Scene, more: dict[str, str] | None = None) -> None:
    entries = (more or {}) | style.legend_entries(scene)
    if handles := [
        Line2D([], [], color=colour, lw=3, label=name) for name, colour in entries.items()
    ]:
        columns = max(1, int(figure.bbox.width / figure.dpi / _INCHES_FOR_AN_ENTRY))
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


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
    (line,) = axes.plot(x, 0 * x, "-" if scene.label else ".-", color=style.colour_of(scene, panel))
    finite = scene.on_scale_of(panel)
    margin = 0.06 * np.ptp(finite) or 1.0
    axes.set(
        xlabel=scene.labelled("x", "length"),
        ylabel=scene.scale_label(panel),
        ylim=scene.clim or (finite.min() - margin, finite.max() + margin),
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
    update: Update = lambda values: faces.set_array(values[triangles].mean(axis=1))  # noqa: E731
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
        axes.set(**{f"{it}label": scene.labelled(it, "length") for it in "xyz"})
        axes.view_init(azim=45)
        axes.locator_params(nbins=4)
        axes.computed_zorder = False
    elif scene.dimension == 1:
        axes.add_collection(faces)
        axes.autoscale_view()
    elif scene.label:
        update = _contours(axes, scene, panel)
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
    return update


def _contours(axes: Any, scene: Scene, panel: int) -> Update:
    """Each place has the colour of its own value, which shading between corners would not give."""
    (colours, limits), drawn = scene.colours(panel), list[Any]()
    mesh = Triangulation(scene.points[:, 0], scene.points[:, 1], scene.cells)
    rim = list(scene.points[outer_facets(scene.cells)[0]])
    axes.add_collection(LineCollection(rim, colors="grey", linewidths=0.5, zorder=2))
    if scene.panels[panel] == style.WANTED:  # A pale patch would be lost on white.
        axes.set_facecolor("#8a9099")

    def update(values: Floats) -> None:
        while drawn:
            drawn.pop().remove()
        is_known = np.isfinite(values)
        mesh.set_mask(hidden := ~is_known[scene.cells].all(axis=1))
        if not hidden.all():
            values, levels = np.where(is_known, values, 0), np.linspace(*limits, _LEVELS + 1)
            looks = {"cmap": colours, "vmin": limits[0], "vmax": limits[1], "extend": "both"}
            drawn.append(axes.tricontourf(mesh, values, levels, **looks))
            drawn[0].set(edgecolor="face", linewidth=0.15)  # Or PDF viewers show seams.

    return update


def _section(scene: Scene) -> Scene:
    """A solid's largest cut through what is controlled. The markers are projected on it."""
    normal, point = int(np.ptp(scene.points, axis=0).argmin()), style.section_point(scene)
    grid, kept = grid_of(scene, scene.points - point), np.arange(3) != normal
    grid["values"] = scene.values.reshape(-1, len(scene.points)).T
    cut = grid.slice(normal=np.eye(3)[normal].tolist(), origin=(0, 0, 0), generate_triangles=True)
    markers = [
        replace(it, position=it.position[kept], outline=it.outline[..., kept])
        for it in scene.markers
    ]
    return replace(
        scene,
        points=(cut.points + point)[:, kept],
        cells=cut.regular_faces,
        values=np.reshape(cut["values"].T, (*scene.values.shape[:2], -1)),
        label=f"{scene.label}, at {'xyz'[normal]} = {point[normal]:.3g}",
        markers=markers,
    )


def draw(
    scene: Scene, canvas: Canvas, movies: Sequence[Path] = (), frames: Sequence[int] = ()
) -> Any:
    """Write the movies of these `frames`, and return the still."""
    axes_names = "xyz"
    if scene.dimension == 3 and scene.label:
        axes_names = axes_names.replace("xyz"[np.ptp(scene.points, axis=0).argmin()], "")
        scene = _section(scene)
    count, stacked = len(scene.panels), style.is_wide(scene)
    height = 3.6 if scene.is_line else min(5.0, 1.0 + 8.4 / count)
    figure = canvas.figure(3.2 * count if stacked else height, 10 if count > 1 or stacked else 6.5)
    in_space = scene.points.shape[1] == 3
    options = {"subplot_kw": {"projection": "3d"}} if in_space else {"sharex": True}
    shape = (count, 1) if stacked else (1, count)
    panels = figure.subplots(*shape, squeeze=False, **options).ravel()
    add = _line if scene.is_line else _sheet
    updates = [add(axes, scene, panel) for panel, axes in enumerate(panels)]
    for panel, axes in enumerate(panels):
        if not (scene.is_line or in_space):
            across, up = (scene.labelled(it, "length") for it in axes_names[:2])
            axes.set(xlabel=across * (not stacked or panel == count - 1))
            axes.set(ylabel=up * (stacked or panel == 0))
            axes.tick_params(labelleft=stacked or panel == 0)
    add_legend(figure, scene)

    def show(frame: int) -> None:
        for panel, (axes, update) in enumerate(zip(panels, updates, strict=True)):
            update(scene.values[panel, frame])
            axes.set_title(style.title(scene, panel, frame))

    show(scene.frame)
    if movies:
        figure.canvas.draw()
        figure.figure.set_layout_engine("none")  # Or the panels would shift between frames.
        images = []
        for frame in frames:
            show(frame)
            figure.canvas.draw()
            images.append(np.array(figure.canvas.buffer_rgba()))
        for path in movies:
            style.save_animation(path, images)
        show(scene.frame)
    return figure
