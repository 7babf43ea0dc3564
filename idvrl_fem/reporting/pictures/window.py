"""A run in a window: python -m idvrl_fem.reporting.pictures.window RUN."""

import csv
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.pyvista_view import View, plain
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runs import folder
from idvrl_fem.runs.storage import read_arrays, read_bytes
from idvrl_fem.runtime.arrays import Floats

_SECONDS_TO_PLAY, _MOST_NAMED_SIGNALS = 6.0, 8


def _scenes(run: Path) -> list[Scene]:
    """What the pictures show, and then each field."""
    first, (arrays, facts) = Scene.load(run / folder.SCENE), read_arrays(run / folder.FIELDS)
    values = np.stack([arrays[case] for case in first.panels])
    others = [
        (name, values[:, :, k]) for k, name in enumerate(facts["fields"]) if name != first.label
    ]
    return [
        style.stretched(it)
        for it in (first, *(replace(first, label=name, values=own) for name, own in others))
    ]


def _signals(run: Path) -> tuple[list[str], Floats]:
    head, *rows = csv.reader(
        read_bytes(run / folder.CONTROL_TABLE).decode("utf-8-sig").splitlines(keepends=True)
    )
    return head[1:], np.array(rows, dtype=float).T


class Window:
    def __init__(self, run: Path, off_screen: bool = False) -> None:
        self._scenes, self._times = _scenes(run), Scene.load(run / folder.SCENE).times
        self.field, self.frame, self.is_playing = 0, len(self._times) - 1, False
        self.view = View(self._scenes[0], off_screen, strips=2)
        self._plane: Any = None
        self._add_signals(*_signals(run))
        self._add_controls()
        self.show(self.frame)

    def show(self, frame: int) -> None:
        self.frame, t = frame, self._times[frame]
        self.view.show_frame(frame)
        self._cursor.update([t, t], self._cursor.y)
        self._slider.GetRepresentation().SetValue(t)
        self.view.plotter.render()

    def toggle_play(self) -> None:
        self.is_playing = not self.is_playing
        self._buttons["space"].GetRepresentation().SetState(self.is_playing)
        self.view.plotter.render()

    def tick(self, *_: Any) -> None:
        if self.is_playing:
            self.show((self.frame + self._stride) % len(self._times))

    def next_field(self) -> None:
        self.field = (self.field + 1) % len(self._scenes)
        self._redraw()

    def toggle_cut(self) -> None:
        plotter, is_on = self.view.plotter, self.view.plane is None
        self._buttons["c"].GetRepresentation().SetState(is_on)
        if self._plane is None:
            self.view.go_to(0)
            options = {"bounds": self.view.bounds, "normal": "y", "color": "grey", "factor": 1.1}
            self._plane = plotter.add_plane_widget(self._cut, outline_translation=False, **options)
        self._plane.SetEnabled(is_on)
        self.view.plane = (self._plane.GetNormal(), self._plane.GetOrigin()) if is_on else None
        self._redraw()

    def _cut(self, normal: Any, origin: Any) -> None:
        if self.view.plane is not None:
            self.view.plane = normal, origin
            self.show(self.frame)

    def _redraw(self) -> None:
        self.view.draw(self._scenes[self.field])
        self.show(self.frame)

    def _add_signals(self, names: list[str], table: Floats) -> None:
        edges, signals = np.append(table[0], self._times[-1]), np.nan_to_num(table[1:])
        chart = pyvista.Chart2D(x_label="t", y_label="control")
        for name, signal, colour in zip(names, signals, style.endless_colours(), strict=False):
            label = plain(name[:30]) if len(names) <= _MOST_NAMED_SIGNALS else ""
            chart.line(edges.repeat(2)[1:-1], signal.repeat(2), color=colour, width=2, label=label)
        self._cursor = chart.line([0, 0], [signals.min(), signals.max()], color="black")
        chart.x_range = edges[[0, -1]].tolist()
        self.view.go_to(-2)
        self.view.plotter.add_chart(chart)

    def _add_controls(self) -> None:
        plotter, times = self.view.plotter, self._times
        actions = {"space": ("play", self.toggle_play)}
        actions |= {"f": ("next field", self.next_field)} if self._scenes[1:] else {}
        actions |= {"c": ("cut", self.toggle_cut)} if self._scenes[0].dimension == 3 else {}
        self.view.go_to(-1)
        self._buttons = {}
        for place, (key, (title, action)) in enumerate(actions.items()):
            looks = {"position": (10 + 150 * place, 14), "size": 24, "border_size": 2}
            looks |= {"color_on": "grey"} if key == "f" else {}
            self._buttons[key] = plotter.add_checkbox_button_widget(
                lambda _, act=action: act(), **looks
            )
            plotter.add_text(f"{title} ({key})", position=(40 + 150 * place, 16), font_size=8)
            plotter.clear_events_for_key(key)
            plotter.add_key_event(key, action)
        self._slider = plotter.add_slider_widget(
            lambda _: None,
            (times[0], times[-1]),
            times[-1],
            pointa=(0.45, 0.35),
            pointb=(0.97, 0.35),
            slider_width=0.35,
            tube_width=0.12,
        )
        handle = self._slider.GetRepresentation()
        handle.ShowSliderLabelOff()
        handle.SetSliderLength(0.02)
        handle.GetSliderProperty().SetColor(0.2, 0.3, 0.7)
        self._slider.AddObserver(
            "InteractionEvent",
            lambda slider, _: self.show(
                int(np.abs(times - slider.GetRepresentation().GetValue()).argmin())
            ),
        )
        self._stride = max(1, len(times) // 100)

    def open(self) -> None:
        plotter = self.view.plotter
        plotter.iren.initialize()
        plotter.iren.add_observer("TimerEvent", self.tick)
        plotter.iren.create_timer(
            int(1e3 * min(0.25, _SECONDS_TO_PLAY * self._stride / len(self._times)))
        )
        plotter.show()


if __name__ == "__main__":
    Window(Path(sys.argv[1])).open()
