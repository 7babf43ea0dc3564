"""Each kind of picture, from a job's results to its files."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from idvrl_fem.reporting.dataset import STATISTICS, Dataset
from idvrl_fem.reporting.pictures import charts, matplotlib_view, placement, render, signals, style
from idvrl_fem.reporting.pictures.canvas import Canvas
from idvrl_fem.reporting.pictures.wishes import MOVIES, RASTERS, VECTORS, Wishes
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runtime.arrays import evenly_spaced
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_OF_FIELDS = ("field", *STATISTICS, "snapshots")
_CHARTS = (
    "profile",
    "controls",
    "errors",
    "readings",
    "learning_curve",
    "ranges",
    "places",
    "steps",
)
KINDS = (*_OF_FIELDS, *_CHARTS)
_MOST_PANELS = 12
_Training = Callable[[], tuple[dict[str, Any], Curve]]


def draw(
    kind: str, dataset: Callable[[], Dataset], training: _Training, wishes: Wishes
) -> Callable[[], Any]:
    if kind not in KINDS:
        raise InputError(unknown_name("kind", str(kind), KINDS))
    if wishes.ending_in(MOVIES) and kind not in ("field", *STATISTICS):
        raise InputError("only the kinds field, mean and std make a movie")
    canvas = Canvas(wishes.looks().get("size"), wishes.figure)
    if kind in _OF_FIELDS:
        return _draw_fields(kind, dataset(), wishes, canvas)
    for key in ("cmap", "clim", *(("t", "name", "controlled") if kind != "profile" else ())):
        if getattr(wishes, key) is not None:
            raise InputError(f"the kind '{kind}' takes no {key}")
    chart, names = _chart(kind, dataset, training, wishes)
    with render.names_as_text(names):
        return _saved(chart(canvas), wishes)


def _saved(figure: Figure, wishes: Wishes) -> Callable[[], Figure]:
    for path in wishes.ending_in((*RASTERS, *VECTORS)):
        style.save(figure, path)
    return lambda: figure


def _chart(
    kind: str, dataset: Callable[[], Dataset], training: _Training, wishes: Wishes
) -> tuple[Callable[[Canvas], Figure], object]:
    """And the users' names in it."""
    if kind in ("learning_curve", "ranges", "places"):
        summary, curve = training()
        if kind == "learning_curve":
            return partial(charts.learning_curve, curve, summary), ""
        if not (found := summary.get("sweeps" if kind == "ranges" else "placement")):
            raise InputError(f"this run has no {'ranges' if kind == 'ranges' else 'movable parts'}")
        if kind == "ranges":
            return partial(charts.sweeps, found, summary.get("units")), [
                found,
                summary.get("units"),
            ]
        return partial(placement.draw, dataset().scene, found), found
    data = dataset()
    if kind != "controls" or "actuators" not in data.facts:
        data.require_statistics()
    if kind == "profile":
        if not data.scene.is_line:
            raise InputError("a profile needs a 1D problem. Draw the kinds mean and std")
        aimed = dict.fromkeys(it["field"] for it in data.facts["targets"])
        fields = [wishes.name] if wishes.name else [*aimed] or data.facts["fields"][:1]
        frame, cases = data.frame_at(wishes.t), _cases(data, wishes)
        return partial(charts.profiles, data, cases, fields, frame), data.facts
    needed, cause = {
        "controls": ("controls", "there is no actuator"),
        "errors": ("courses", "only a run with targets has this picture"),
        "readings": ("readings", "only a simulation keeps its readings"),
        "steps": ("steps.times", "only a regulator's run has this picture"),
    }[kind]
    if not np.size(data.arrays.get(needed, ())):
        raise InputError(cause)
    return partial(getattr(signals, kind), data), [data.facts, data.scene.units]


def _cases(dataset: Dataset, wishes: Wishes) -> list[str]:
    return dataset.scene.panels if wishes.controlled is None else [dataset.case(wishes.controlled)]


def _scene(kind: str, dataset: Dataset, wishes: Wishes) -> Scene:
    scene, statistic = dataset.scene, kind * (kind in STATISTICS)
    name = wishes.name or (dataset.facts["fields"][0] if statistic else scene.label)
    cases = _cases(dataset, wishes)
    values = np.array([dataset.values(it, name, statistic) for it in cases])
    label = f"{statistic} of {name}" if statistic else name
    return replace(scene, panels=cases, label=label, values=values, **wishes.looks())


def _snapshots(scene: Scene, dataset: Dataset, wishes: Wishes) -> Scene:
    """Of the first case. By default what is wanted, the start, the middle and the end."""
    last, panels = float(scene.times[-1]), dict[str, Any]()
    if wishes.t is None:
        wanted = np.full(len(scene.points), np.nan)
        for k, target in enumerate(dataset.facts.get("targets", ())):
            if target["field"] == scene.label:
                wanted = np.where(np.isnan(own := dataset.wanted(k)), wanted, own)
        panels |= {style.WANTED: wanted} if np.isfinite(wanted).any() else {}
    for frame in _frames(dataset, [0, last / 2, last] if wishes.t is None else wishes.t):
        panels[f"t = {scene.times[frame]:.4g}"] = scene.values[0, frame]
    if len(panels) > _MOST_PANELS:
        raise InputError(f"at most {_MOST_PANELS} times fit into a picture. Make a movie")
    values = np.array([*panels.values()])
    together = replace(scene, panels=[""], values=values[None]).colours()
    looks: dict[str, Any] = {
        "clim": together[1],
        "cmap": scene.cmap or Wishes([], cmap=together[0]).looks()["cmap"],
    }
    return replace(scene, panels=[*panels], times=np.zeros(1), values=values[:, None], **looks)


def _frames(dataset: Dataset, times: Any) -> list[int]:
    if not (frames := [dataset.frame_at(it) for it in (times if np.ndim(times) else [times])]):
        raise InputError("t lists no time")
    return frames


def _draw_fields(kind: str, dataset: Dataset, wishes: Wishes, canvas: Canvas) -> Callable[[], Any]:
    scene, movies = _scene(kind, dataset, wishes), wishes.ending_in(MOVIES)
    frames = evenly_spaced(len(scene.times) - 1, wishes.frames, 2 * wishes.frames).tolist()
    if is_row := kind == "snapshots" or (np.ndim(wishes.t) > 0 and not movies):
        scene = _snapshots(scene, dataset, wishes)
    elif np.ndim(wishes.t):
        frames = _frames(dataset, wishes.t)
    else:
        scene = replace(scene, frame=dataset.frame_at(wishes.t))
    scene, stills = style.stretched(scene), wishes.ending_in((*RASTERS, *VECTORS))
    if not (scene.is_line or is_row or wishes.ending_in(VECTORS) or wishes.figure):
        if not wishes.files or render.with_pyvista(scene, wishes.files, frames):
            return partial(render.plotter_of, scene)
        _log.info("PyVista cannot draw here, so Matplotlib did (%s)", render.OPENGL_ADVICE)
    with render.names_as_text(style.words_of(scene)):
        is_course = scene.is_line and not is_row and wishes.t is None
        if not is_course or movies:
            figure = matplotlib_view.draw(scene, canvas, movies, frames)
        if is_course and (stills or not movies):
            figure = charts.space_time(scene, canvas)
        return _saved(figure, wishes)
