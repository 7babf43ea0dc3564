"""Controls, readings and errors over time."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.canvas import Canvas
from idvrl_fem.runtime.arrays import Floats

_MOST_TARGETS, _OFF_SCALE, _MOST_UNITS, _MOST_NAMED = 8, 5, 4, 12
_BAND = "± 2 standard deviations over the rollouts"


def _by_unit(dataset: Dataset) -> dict[str, list[int]]:
    """The actuators that share an axis, by its label."""
    groups: dict[str, list[int]] = {}
    for k, name in enumerate(dataset.facts["actuators"]):
        groups.setdefault(dataset.scene.labelled("control", name), []).append(k)
    every = {"control": list(range(len(dataset.facts["actuators"])))}
    return groups if len(groups) <= _MOST_UNITS else every


def _draw_bounds(axes: Any, dataset: Dataset, members: list[int], signals: Floats) -> None:
    """One that is far off would flatten the signals, and is only named."""
    bounds = np.unique(dataset.arrays["bounds"][:, members] if "bounds" in dataset.arrays else [])
    shown = signals[np.isfinite(signals)]
    low, high, far = shown.min(initial=np.inf), shown.max(initial=-np.inf), []
    for bound in bounds[np.isfinite(bounds)][:_MOST_NAMED]:
        if max(low - bound, bound - high) <= 2 * _OFF_SCALE * (high - low):
            axes.axhline(bound, color="black", linestyle="--", linewidth=0.8)
        else:
            far.append(f"{bound:g}")
    if far:
        axes.set_title(f"bounds off the scale: {', '.join(far)}", loc="right", fontsize="small")


def controls(dataset: Dataset, canvas: Canvas) -> Any:
    signals, names, groups = (
        dataset.arrays["controls"],
        dataset.facts["actuators"],
        _by_unit(dataset),
    )
    figure, lines = canvas.figure(1.6 + 2 * len(groups)), {}
    panels = figure.subplots(len(groups), sharex=True, squeeze=False).ravel()
    edges = dataset.facts["period"] * np.arange(len(signals) + 1)
    for axes, (label, members) in zip(panels, groups.items(), strict=True):
        for k in members:
            lines[k] = axes.stairs(signals[:, k], edges, baseline=None, color=f"C{k % 10}")
        _draw_bounds(axes, dataset, members, signals[:, members])
        axes.set_ylabel(label)
    panels[-1].set_xlabel(dataset.scene.labelled("t", "time"))
    if len(names) <= _MOST_NAMED:
        titles = [" " + names[k][:40] for k in lines]
        figure.legend([*lines.values()], titles, loc="outside right upper", frameon=False)
    return figure


def steps(dataset: Dataset, canvas: Canvas) -> Any:
    """A step of the set-point on the left, and one of the load on the right."""
    keys = "times", "targets", "values", "wanted", "controls"
    times, targets, values, wanted, signals = (dataset.arrays[f"steps.{it}"] for it in keys)
    groups, labelled = _by_unit(dataset), dataset.scene.labelled
    figure = canvas.figure(0.9 + 2.1 * (len(targets) + len(groups)))
    rows = figure.subplots(len(targets) + len(groups), 2, sharex=True, squeeze=False)
    looks = [
        {"label": "policy", "color": style.CASES[0]},
        {"label": "tuned PI", "color": style.CASES[1], "linestyle": "-."},
    ]
    for kind, column in enumerate(rows.T):
        for k, (axes, target) in enumerate(zip(column, targets, strict=False)):
            for own, look in zip(values, looks, strict=False):
                axes.plot(times, own[kind, :, k], **look)
            axes.plot(times, wanted[kind, :, k], color="black", linestyle=":", label="wanted")
            name = dataset.facts["targets"][target]["name"]
            axes.set_ylabel(labelled(name[:30], name))
            axes.ticklabel_format(axis="y", useOffset=False)
        for axes, (label, members) in zip(column[len(targets) :], groups.items(), strict=True):
            for own, look in zip(signals, looks, strict=False):
                axes.plot(times, own[kind][:, members], drawstyle="steps-post", **look)
            _draw_bounds(axes, dataset, members, signals[:, kind][..., members])
            axes.set_ylabel(label)
        column[-1].set_xlabel(labelled("t", "time"))
    first = (
        "a step of the set-point" if dataset.arrays["steps.has_set_point"][0] else "from the start"
    )
    load = ", ".join(f"{it:+.3g}" for it in dataset.arrays["steps.load"][:4])
    rows[0, 0].set_title(first, loc="left")
    rows[0, 1].set_title(f"a step of the load: {load}", loc="left")
    _legend(figure, rows)
    return figure


def _legend(figure: Any, rows: Any) -> None:
    lines = {
        label: line
        for axes in rows.ravel()
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)


def readings(dataset: Dataset, canvas: Canvas) -> Any:
    figure, values, names = canvas.figure(), dataset.arrays["readings"], dataset.facts["readings"]
    axes = figure.subplots()
    lines = axes.plot(dataset.facts["period"] * np.arange(len(values)), values)
    if len(lines) > 10:  # The colours would repeat.
        for line, colour in zip(
            lines, colormaps["viridis"](np.linspace(0, 0.95, len(lines))), strict=True
        ):
            line.set_color(colour)
    scene = dataset.scene
    names = [scene.labelled(it, it if it in (scene.units or ()) else it.split()[0]) for it in names]
    axes.set(xlabel=scene.labelled("t", "time"), ylabel="reading")
    figure.legend(lines, [" " + it[:50] for it in names], loc="outside right upper", frameon=False)
    return figure


def errors(dataset: Dataset, canvas: Canvas) -> Any:
    """For each target its values on the left, and its error on the right."""
    targets, colour, step = (
        dataset.facts["targets"][:_MOST_TARGETS],
        style.CASES[0],
        dataset.facts["time_step"],
    )
    courses, spreads, traces = (dataset.arrays[it] for it in ("courses", "spreads", "traces"))
    figure, times = (
        canvas.figure(0.8 + 2.2 * len(targets)),
        step * np.arange(1, courses.shape[2] + 1),
    )
    single, goal, labelled = "one rollout", "wanted", dataset.scene.labelled
    if dataset.facts["has_ranges"]:
        single, goal = "one rollout, with its own parameters", "wanted, in the mean"
    rows = figure.subplots(len(targets), 2, sharex=True, squeeze=False)
    for part, (left, right), (mean, wanted, error, *extremes), spread, own in zip(
        targets, rows, courses, spreads, traces.swapaxes(0, 1), strict=False
    ):
        band = mean - 2 * spread, mean + 2 * spread
        left.fill_between(times, *band, color=colour, alpha=0.25, linewidth=0, label=_BAND)
        left.plot(times, mean, color=colour, label="mean over the target and the rollouts")
        left.plot(times, own[0], color=colour, linewidth=0.6, label=single)
        if part["is_one_number"] and np.ptp(own[1]) < _OFF_SCALE * np.ptp([*band, own[0]]):
            left.plot(times, own[1], color=style.CASES[1], lw=0.8, label="it, with no control")
        if not part["is_one_number"]:
            label = "lowest and highest point, in the mean"
            left.plot(times, np.transpose(extremes), color="grey", linewidth=0.7, label=label)
        left.set(title=part["name"][:60], ylabel=labelled(part["label"], part["name"]))
        for level in part["limits"]:
            left.axhline(level, color="black", linestyle="--", label="limit")
        right.set_visible(part["has_value"])
        if part["has_value"]:
            left.plot(times, wanted, color="black", linestyle=":", label=goal)
            right.plot(times, error, color=colour)
            right.set_ylabel(labelled("error", part["name"]))
            right.set(yscale="log" if error.min() > 0 else "linear")
            right.yaxis.set_major_formatter("{x:g}")
            right.yaxis.set_minor_formatter("{x:g}" if error.max() < 5 * error.min() else "")
            if level := part["tolerance"]:
                right.axhline(level, color=style.TARGET, linestyle="--", label="tolerance")
        if part["window"]:
            (right if part["has_value"] else left).axvspan(
                *step * np.array(part["window"]), color="grey", alpha=0.12, label="counts"
            )
    for axes in rows[-1]:
        axes.set_xlabel(labelled("t", "time"))
    _legend(figure, rows)
    return figure
