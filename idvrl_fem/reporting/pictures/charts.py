"""The learning curve, sweeps over the ranges, and the paper's figures for 1D."""

from typing import Any

import numpy as np

from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.reporting.dataset import STATISTICS, Dataset
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.canvas import Canvas
from idvrl_fem.reporting.pictures.matplotlib_view import add_colour_bar, add_legend, mark_line
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.reporting.summary_text import REFERENCES
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.text import with_unit

# Less is lost in the sampling error.
_LEAST_EXCESS = 1e-4


def learning_curve(curve: Curve, summary: dict[str, Any], canvas: Canvas) -> Any:
    figure = canvas.figure()
    whole, left = figure.subplots(1, 2, sharex=True)
    iterations, history = np.arange(1, len(curve.history) + 1), np.array(curve.history)
    is_prolonged = summary.get("practice", 1) != 1  # The references are of another task then.
    title = "training, on its own task" if is_prolonged else "training"
    whole.plot(iterations, history, color=style.CASES[0], label=title)
    levels = {"uncontrolled_objective": "no control"} | REFERENCES
    looks = zip(
        (style.CASES[1], style.TARGET, "grey", "black", "black"),
        ("--", "--", "-.", ":", "--"),
        strict=True,
    )
    for (key, label), (colour, dashes) in zip(levels.items(), looks, strict=True):
        if summary.get(key) is not None and not is_prolonged:
            whole.axhline(summary[key], color=colour, linestyle=dashes, linewidth=1.2, label=label)
    whole.set(xlabel="iteration", ylabel="objective", title="before each update, on fresh noise")
    whole.locator_params(axis="x", integer=True)
    if history.min(initial=np.inf) > 0:
        whole.set_yscale("log")

    best, reached = best_known(summary), summary["objective"]
    goal = "the optimum" if best else "the final objective"
    left.set(xlabel="iteration", ylabel=f"excess over {goal}", title="after it, on fixed noise")
    if reached and len(history):
        excess = (curve.settled(reached) - (best or reached)) / abs(best or reached)
        left.plot(iterations, excess.clip(min=_LEAST_EXCESS), color=style.CASES[0])
        left.set_yscale("log")
        # Within one decade, the minor ticks would get labels, and not as percentages.
        left.set_ylim(_LEAST_EXCESS / 1.5, max(left.get_ylim()[1], 15 * _LEAST_EXCESS))
        left.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        left.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def comparison(labels: list[str], groups: list[list[Floats]], canvas: Canvas) -> Any:
    """A run that has ended stays at its last value."""
    figure = canvas.figure(4.2 + 0.2 * len(labels), 8)
    axes, lines = figure.subplots(), []
    for curves, colour in zip(groups, style.endless_colours(), strict=False):
        count = max(map(len, curves))
        padded = [np.pad(it, (0, count - len(it)), "edge") for it in curves if len(it)]
        values, iterations = np.reshape(padded, (len(padded), count)), np.arange(1, count + 1)
        band = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
        axes.fill_between(iterations, *band, color=colour, alpha=0.25, linewidth=0)
        lines += axes.plot(iterations, values.sum(axis=0) / max(1, len(padded)), color=colour)
    axes.set(xlabel="iteration", ylabel="objective, on fixed noise")
    axes.locator_params(axis="x", integer=True)
    if axes.dataLim.y0 > 0:
        axes.set_yscale("log")
    figure.legend(lines, [f" {it}" for it in labels], loc="outside lower center", frameon=False)
    return figure


def sweeps(cases: list[list[dict[str, Any]]], units: dict[str, str] | None, canvas: Canvas) -> Any:
    columns = min(len(cases), 4)
    figure = canvas.figure(0.6 + 2.8 * -(-len(cases) // columns))
    panels = figure.subplots(-(-len(cases) // columns), columns, squeeze=False, sharey=True).ravel()
    for axes, sweep in zip(panels, cases, strict=False):
        [name] = sweep[0]["values"]
        for key, label, colour in (
            ("objective", "policy", style.CASES[0]),
            ("pi_objective", "tuned PI", style.TARGET),
        ):
            if np.isfinite(found := np.array([case[key] for case in sweep], dtype=float)).any():
                axes.plot(
                    [case["values"][name] for case in sweep],
                    found,
                    "o-" if key == "objective" else "x--",
                    color=colour,
                    label=label,
                )
        axes.set_xlabel(with_unit(name[:40], units, name))
    for axes in panels[len(cases) :]:
        axes.set_visible(False)
    panels[0].set_ylabel("objective")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def space_time(scene: Scene, canvas: Canvas) -> Any:
    figure, order = canvas.figure(4.2), np.argsort(scene.points[:, 0])
    panels = figure.subplots(1, len(scene.panels), sharey=True, squeeze=False)[0]
    for panel, (axes, values) in enumerate(zip(panels, scene.values, strict=True)):
        colours, limits = scene.colours(panel)
        x, levels = scene.points[order, 0], np.linspace(*limits, 25)
        axes.contourf(x, scene.times, values[:, order], levels, cmap=colours, extend="both")
        axes.set(title=scene.panels[panel], xlabel=scene.labelled("x", "length"))
        if (blown := ~np.isfinite(values).all(axis=1)).any():
            middle = scene.times[blown].mean()
            axes.text(0.5, middle, "blown up", transform=axes.get_yaxis_transform(), ha="center")
        mark_line(axes, scene)
        add_colour_bar(axes, scene, panel, format="%.3g")
    panels[0].set_ylabel(scene.labelled("t", "time"))
    add_legend(figure, scene)
    return figure


@np.errstate(all="ignore")
def profiles(
    dataset: Dataset, cases: list[str], fields: list[str], frame: int, canvas: Canvas
) -> Any:
    """The mean over the rollouts, and two standard deviations."""
    scene, figure = dataset.scene, canvas.figure(1 + 2.8 * len(fields))
    order = np.argsort(scene.points[:, 0])
    x, colours = scene.points[order, 0], {}
    panels = dict(zip(fields, figure.subplots(len(fields), squeeze=False).ravel(), strict=True))
    for field, axes in panels.items():
        for case in cases:
            panel, own = scene.panels.index(case), axes
            mean, std = (dataset.values(case, field, it)[frame, order] for it in STATISTICS)
            colour = colours[case] = style.colour_of(scene, panel)
            if not np.isfinite(mean).all():
                axes.set_title(f"{case}: blown up", color=colour, loc="right")
                continue
            if scene.has_own_scale(panel) and len(cases) > 1:
                own = axes.twinx()
                own.set_ylabel(f"{case}, on its own scale", color=colour)
            own.fill_between(x, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.25, lw=0)
            own.plot(x, mean, color=colour)
        label = f"{scene.labelled(field)} at t = {scene.times[frame]:.4g}"
        axes.set(xlabel=scene.labelled("x", "length"), ylabel=label)
        mark_line(axes, scene)
    markers = (it for it in scene.markers if it.kind == "target")
    for k, (marker, target) in enumerate(zip(markers, dataset.facts["targets"], strict=True)):
        known = np.isfinite(wanted := dataset.wanted(k)[order])
        if known.any() and target["field"] in panels and frame == len(scene.times) - 1:
            span = np.linspace(marker.outline.min(), marker.outline.max(), 100)
            line = np.interp(span, x[known], wanted[known])
            panels[target["field"]].plot(span, line, color=style.TARGET, lw=2.5)
    add_legend(figure, scene, colours)
    return figure
