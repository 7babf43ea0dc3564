"""A scene in PyVista. Without OpenGL, VTK may kill the process, so this runs as its own.

python -m idvrl_fem.reporting.pictures.pyvista_view SCENE FRAMES FILE...
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from idvrl_fem.reporting.grids import grid_of
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.wishes import MOVIES
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runtime.arrays import Floats

_PIXELS = 100  # In an inch.
_IN_FRONT = -66000  # An offset in depth that puts a thing before all else.
_STRIPS = (200, 50)
_FONT_FILE = 4  # VTK_FONT_FILE


def plain(text: str) -> str:
    """VTK would typeset what stands between dollar signs, and split columns at a bar."""
    return text.replace("$", "\\$").replace("|", "¦")


def _give_font(looks: Any, text: str) -> None:
    """VTK's own has only Latin letters, and it takes one font for a text."""
    if not text.isascii():
        from idvrl_fem.reporting.pictures import fonts

        looks.SetFontFamily(_FONT_FILE)
        looks.SetFontFile([*fonts.fonts_for(text), fonts.own_font()][0])


def _edges_of(surface: Any) -> Any:
    return surface.extract_feature_edges(40, non_manifold_edges=False, manifold_edges=False)


class View:
    def __init__(self, scene: Scene, off_screen: bool | None, strips: int = 0) -> None:
        """So many of `_STRIPS` are left free below the panels."""
        # The graphics card has single precision, which a mesh far from the origin would exhaust.
        self._origin, self._size = scene.points.min(axis=0), np.ptp(scene.points, axis=0).max()
        count, stacked = len(scene.panels), style.is_wide(scene)
        rows, columns = (count, 1) if stacked else (1, count)
        width, height = (1000, 400) if stacked else (1100, 600) if count > 1 else (900, 750)
        if scene.size:
            width, height = round(_PIXELS * scene.size[0]), round(_PIXELS * scene.size[1] / rows)
        heights = [int(height * (0.75 if strips else 1))] * rows + [*_STRIPS[:strips]]
        self.plotter = pyvista.Plotter(
            shape=(len(heights), columns),
            row_weights=heights,
            groups=[(row, slice(None)) for row in range(rows, len(heights))] or None,
            window_size=(width, sum(heights)),
            off_screen=off_screen,
            border=False,
            title="idvrl-fem",
        )
        self._places = [
            *np.ndindex(rows, columns),
            *((row, 0) for row in range(rows, len(heights))),
        ]
        self.bounds = np.column_stack([np.zeros(3), self._placed(scene.points).max(axis=0)]).ravel()
        self.plane: tuple[Any, Any] | None = None  # A normal and a point, to cut a solid at.
        self._titles: list[Any] = []
        self.draw(scene)
        for panel in range(0 if scene.is_line else count):
            self.go_to(panel)
            self._aim_camera(self.bounds[1::2])
        if count > 1 and not scene.is_line:
            self.plotter.link_views(list(range(count)))
        self.show_frame(scene.frame)

    def go_to(self, place: int) -> None:
        self.plotter.subplot(*self._places[place])

    def draw(self, scene: Scene) -> None:
        """In place of the last, which has the same mesh."""
        self._scene, self._updates, self._titles = scene, [], self._titles * scene.is_line
        self.plotter.suppress_rendering = True
        for title in list(self.plotter.scalar_bars.keys()):
            self.plotter.remove_scalar_bar(title, render=False)
        for panel in range(len(scene.panels)):
            self.go_to(panel)
            if not scene.is_line:  # It would also remove the layer that holds charts.
                self.plotter.renderer.clear_actors()
            self._updates.append(
                self._add_chart(panel) if scene.is_line else self._add_field(panel)
            )
            if len(self._titles) == panel:
                looks = {"position": (0.03, 0.93), "viewport": True, "font_size": 11}
                self._titles.append(self.plotter.add_text("", **looks))
        self.plotter.suppress_rendering = False

    def show_frame(self, frame: int) -> None:
        for panel, (update, text) in enumerate(zip(self._updates, self._titles, strict=True)):
            update(self._scene.values[panel, frame])
            text.input = plain(style.title(self._scene, panel, frame))
            _give_font(text.prop, text.input)

    def _placed(self, points: Floats) -> Floats:
        scaled = (points.reshape(-1, len(self._origin)) - self._origin) / self._size
        return np.pad(scaled, ((0, 0), (0, 3 - scaled.shape[1])))

    def _add_chart(self, panel: int) -> Any:
        scene = self._scene
        order = np.argsort(scene.points[:, 0])
        x, (low, high) = scene.points[order, 0], np.quantile(scene.on_scale_of(panel), [0, 1])
        if not self.plotter.renderer.has_charts:
            self.plotter.add_chart(
                pyvista.Chart2D(size=(0.96, 0.86), loc=(0.02, 0.04), x_label="x")
            )
        [chart] = self.plotter.renderer.get_charts()
        chart.clear()
        chart.y_label = plain(scene.scale_label(panel))
        line = chart.line(x, 0 * x, color=style.colour_of(scene, panel), width=3)
        for marker, colour in style.coloured(scene.markers):
            if marker.kind == "target":
                chart.line(
                    [marker.outline.min(), marker.outline.max()], [low, low], color=colour, width=8
                )
            else:
                chart.line(np.repeat(marker.position, 2), [low, high], color=colour, style="--")
        chart.y_range = [low, high if high > low else low + 1]
        return lambda values: line.update(x, values[order])

    def _add_field(self, panel: int) -> Any:
        scene, plotter = self._scene, self.plotter
        grid = grid_of(scene, self._placed(scene.points))
        grid["value"] = scene.values[panel, scene.frame].copy()
        if is_curve := scene.dimension == 1:
            plotter.add_mesh(grid, color="#a8b0bc", line_width=11, lighting=False)
        drawn, cut, in_space = grid, None, scene.points.shape[1] == 3 and not is_curve
        width = 8 if is_curve else None
        if not scene.label:
            plotter.add_mesh(
                grid,
                color="#eef1f5",
                show_edges=True,
                edge_color="#a8b0bc",
                lighting=in_space,
                ambient=0.4,
                diffuse=0.6,
                line_width=width,
            )
        else:
            if cut := self._cut_through(grid):
                self._add_skin(grid)
                drawn = cut()
            colours, limits = scene.colours(panel)
            is_lit = in_space and (scene.dimension == 2 or self.plane is not None)
            bar = {
                "title": plain(scene.scale_label(panel)),
                "position_x": 0.15,
                "position_y": 0.02,
                "width": 0.7,
                "n_labels": 2 if scene.has_own_scale(panel) else 4,  # Clear of the title.
            }
            bar |= {"height": 0.09, "fmt": "%.3g", "title_font_size": 16, "label_font_size": 14}
            plotter.add_mesh(
                drawn,
                scalars="value",
                cmap=colours,
                clim=limits,
                # Light would change the colours. Only a bent surface cannot be read without it.
                lighting=is_lit,
                ambient=0.7 * is_lit,
                diffuse=0.3 if is_lit else 1.0,
                line_width=width,
                show_scalar_bar=panel == 0 or scene.has_own_scale(panel),
                scalar_bar_args=bar,
            )
            for title, actor in plotter.scalar_bars.items():
                _give_font(actor.GetTitleTextProperty(), title)
        self._add_markers()
        if panel == len(scene.panels) - 1:
            for place, (kind, colour) in enumerate(style.legend_entries(scene).items()):
                at = (0.52 + 0.17 * place, 0.94)
                plotter.add_text(kind, position=at, viewport=True, font_size=9, color=colour)

        if cut and self.plane is None and (rim := _edges_of(drawn)).n_points:
            plotter.add_mesh(rim, color="#707880", line_width=1, lighting=False)

        def update(values: Floats) -> None:
            grid["value"][:] = values
            if cut:
                drawn.copy_from(cut())

        return update

    def _add_skin(self, grid: Any) -> None:
        """Only its far side is filled, so that nothing tints the slices."""
        skin = grid.extract_surface(algorithm=None).compute_normals(auto_orient_normals=True)
        looks = {"culling": "front", "ambient": 0.75, "diffuse": 0.25}
        self.plotter.add_mesh(skin, color="#eef1f5", **looks)
        if (edges := _edges_of(skin)).n_points:
            self.plotter.add_mesh(edges, color="#707880", line_width=1, lighting=False)

    def _cut_through(self, grid: Any) -> Any:
        """What shows a solid's inside: the user's cut, or else three slices."""
        if self._scene.dimension < 3:
            return None
        if self.plane is not None:
            return lambda: grid.clip(*self.plane or ())
        x, y, z = self._placed(style.section_point(self._scene))[0]
        return lambda: grid.slice_orthogonal(x=x, y=y, z=z).combine()

    def _add_markers(self) -> None:
        scene, plotter = self._scene, self.plotter
        lift = np.array([0, 0, 1e-3 if scene.points.shape[1] == 2 else 0])
        for order, (marker, colour) in enumerate(style.coloured(scene.markers), start=1):
            at = self._placed(marker.position) + order * lift
            if len(marker.outline):
                lines = pyvista.line_segments_from_points(
                    self._placed(marker.outline) + order * lift
                )
                actor = plotter.add_mesh(lines, color=colour, line_width=2.5, lighting=False)
            else:
                size = 4 if marker.kind == "sensor" and len(scene.markers) > 40 else 9
                actor = plotter.add_points(at, color=colour, point_size=size, lighting=False)
            if scene.dimension == 3 and scene.label:  # They may lie behind a slice.
                actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
                actor.mapper.SetRelativeCoincidentTopologyLineOffsetParameters(0, _IN_FRONT)
                actor.mapper.SetRelativeCoincidentTopologyPointOffsetParameter(_IN_FRONT)
        for marker, colour, position in style.labels(scene):
            label = pyvista.Label(plain(marker.name), position=self._placed(position)[0], size=13)
            _give_font(label.prop, marker.name)
            label.prop.color, label.prop.background_color = "black", "white"
            label.prop.background_opacity, label.prop.frame_color = 0.8, colour
            label.prop.show_frame, label.prop.frame_width = True, 2
            label.prop.justification_horizontal = label.prop.justification_vertical = "center"
            plotter.add_actor(label)

    def _aim_camera(self, extent: Floats) -> None:
        plotter = self.plotter
        if self._scene.points.shape[1] == 3:
            plotter.view_isometric()
            plotter.camera.SetWindowCenter(0, -0.1)
            plotter.camera.zoom(0.92)
            return
        plotter.view_xy()
        plotter.enable_parallel_projection()
        left, bottom, right, top = plotter.renderer.viewport
        width, height = np.multiply(plotter.window_size, (right - left, top - bottom))
        plotter.camera.parallel_scale = max(0.67 * extent[1], 0.58 * extent[0] * height / width)
        plotter.camera.SetWindowCenter(0, -0.05)


def write(scene: Scene, files: list[Path], frames: list[int]) -> None:
    view = View(scene, off_screen=True)
    view.plotter.show(auto_close=False)
    if np.ptp(still := view.plotter.screenshot(return_img=True)) == 0:
        raise SystemExit("OpenGL drew a blank picture")
    for path in files:
        if path.suffix.lower() not in MOVIES:
            Image.fromarray(still).save(path)
            continue
        images = []
        for frame in frames:
            view.show_frame(frame)
            view.plotter.render()
            images.append(view.plotter.screenshot(return_img=True))
        style.save_animation(path, images)
    view.plotter.close()


if __name__ == "__main__":
    source, numbers, *names = sys.argv[1:]
    write(Scene.load(Path(source)), [*map(Path, names)], [*map(int, numbers.split(","))])
