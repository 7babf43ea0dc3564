"""The learning curve, the control signals, and the paper's figures for 1D."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from idvrl_fem.evaluation.summary import best_known
from idvrl_fem.plant.plant import Plant
from idvrl_fem.reporting.pictures import style
from idvrl_fem.reporting.pictures.matplotlib_view import add_colour_bar, add_legend, mark_line
from idvrl_fem.reporting.scene import Scene
from idvrl_fem.reporting.summary_text import REFERENCES
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runtime.arrays import Floats

# Less is lost in the sampling error.
_LEAST_EXCESS = 1e-4
_MOST_TARGETS, _OFF_SCALE = 8, 5


def _figure(height: float = 3.6) -> Figure:
    return Figure(figsize=(10, height), layout="constrained")


def learning_curve(path: Path, curve: Curve, summary: dict[str, Any]) -> None:
    figure = _figure()
    whole, left = figure.subplots(1, 2, sharex=True)
    iterations, history = np.arange(1, len(curve.history) + 1), np.array(curve.history)
    is_prolonged = summary["practice"] != 1  # The references are of another task then.
    title = "training, on the longer task" if is_prolonged else "training"
    whole.plot(iterations, history, color=style.CASES[0], label=title)
    levels = {"uncontrolled_objective": "no control"} | REFERENCES
    looks = zip(
        (style.CASES[1], style.TARGET, "grey", "black", "black"),
        ("--", "--", "-.", ":", "--"),
        strict=True,
    )
    for (key, label), (colour, dashes) in zip(levels.items(), looks, strict=True):
        if summary[key] is not None and not is_prolonged:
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
    figure.savefig(path)


def control_signals(path: Path, time_step: float, controls: Floats, names: Sequence[str]) -> None:
    figure = _figure()
    axes = figure.subplots()
    edges = time_step * np.arange(len(controls) + 1)
    lines = [axes.stairs(signal, edges, baseline=None) for signal in controls.T]
    axes.set(xlabel="t", ylabel="control")
    if len(names) <= 12:
        figure.legend(
            lines, [" " + name[:40] for name in names], loc="outside right upper", frameon=False
        )
    figure.savefig(path)


def readings(path: Path, times: Floats, values: Floats, names: Sequence[str]) -> None:
    figure = _figure()
    axes = figure.subplots()
    lines = axes.plot(times, values)
    if len(lines) > 10:  # The colours would repeat.
        for line, colour in zip(
            lines, colormaps["viridis"](np.linspace(0, 0.95, len(lines))), strict=True
        ):
            line.set_color(colour)
    axes.set(xlabel="t", ylabel="reading")
    figure.legend(lines, [" " + it[:50] for it in names], loc="outside right upper", frameon=False)
    figure.savefig(path)


def target_courses(path: Path, plant: Plant, courses: Floats, traces: Floats) -> None:
    """For each target its values on the left, and its error on the right."""
    targets, colour = plant.cost.targets[:_MOST_TARGETS], style.CASES[0]
    figure, times = (
        _figure(0.8 + 2.2 * len(targets)),
        plant.time_step * np.arange(1, plant.steps + 1),
    )
    single, goal = "one rollout", "wanted"
    if plant.ranges:
        single, goal = "one rollout, with its own parameters", "wanted, in the mean"
    rows = figure.subplots(len(targets), 2, sharex=True, squeeze=False)
    for part, (left, right), (mean, wanted, error, lowest, highest), own in zip(
        targets, rows, courses, traces.swapaxes(0, 1), strict=False
    ):
        left.fill_between(
            times, lowest, highest, color=colour, alpha=0.25, linewidth=0, label="lowest to highest"
        )
        left.plot(times, mean, color=colour, label="mean")
        if len(part.offset) == 1:  # Such as a force, whose swings a mean over rollouts would hide.
            left.plot(times, own[0], color=colour, linewidth=0.6, label=single)
            if np.ptp(own[1]) < _OFF_SCALE * np.ptp([lowest, highest, own[0]]):
                left.plot(
                    times, own[1], color=style.CASES[1], linewidth=0.8, label="it, with no control"
                )
        left.set(title=part.name[:60], ylabel=part.measure if part.balance else part.field)
        if part.limit:
            for level in filter(np.isfinite, (part.limit.least, part.limit.greatest)):
                left.axhline(level, color="black", linestyle="--", label="limit")
        right.set_visible(bool(part.weight))
        if part.weight:
            left.plot(times, wanted, color="black", linestyle=":", label=goal)
            right.plot(times, error, color=colour)
            right.set(ylabel="error", yscale="log" if error.min() > 0 else "linear")
            right.yaxis.set_major_formatter("{x:g}")
            right.yaxis.set_minor_formatter("{x:g}" if error.max() < 5 * error.min() else "")
            if part.tolerance:
                right.axhline(part.tolerance, color=style.TARGET, linestyle="--", label="tolerance")
        if not part.shares.all():
            window = times[part.shares > 0][[0, -1]] - [plant.time_step, 0]
            (right if part.weight else left).axvspan(
                *window, color="grey", alpha=0.12, label="counts"
            )
    for axes in rows[-1]:
        axes.set_xlabel("t")
    labelled = {
        label: line
        for axes in rows.ravel()
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path)


def sweeps(path: Path, cases: list[list[dict[str, Any]]]) -> None:
    columns = min(len(cases), 4)
    figure = _figure(0.6 + 2.8 * -(-len(cases) // columns))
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
        axes.set_xlabel(name[:40])
    for axes in panels[len(cases) :]:
        axes.set_visible(False)
    panels[0].set_ylabel("objective")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(path)


def space_time(path: Path, scene: Scene) -> None:
    figure, order = _figure(4.2), np.argsort(scene.points[:, 0])
    panels = figure.subplots(1, len(scene.panels), sharey=True, squeeze=False)[0]
    for panel, (axes, values) in enumerate(zip(panels, scene.values, strict=True)):
        colours, limits = scene.colours(panel)
        x, levels = scene.points[order, 0], np.linspace(*limits, 25)
        axes.contourf(x, scene.times, values[:, order], levels, cmap=colours, extend="both")
        axes.set(title=scene.panels[panel], xlabel="x")
        if (blown := ~np.isfinite(values).all(axis=1)).any():
            middle = scene.times[blown].mean()
            axes.text(0.5, middle, "blown up", transform=axes.get_yaxis_transform(), ha="center")
        mark_line(axes, scene)
        add_colour_bar(axes, scene, panel, format="%.3g")
    panels[0].set_ylabel("t")
    add_legend(figure, scene)
    figure.savefig(path)


@np.errstate(all="ignore")
def final_profiles(
    path: Path, scene: Scene, finals: dict[str, Floats], wanted: Sequence[tuple[str, Floats]]
) -> None:
    """`finals[field]` is shaped (panels, nodes, trials). `wanted` is (field, values) by target."""
    figure, order = _figure(1 + 2.8 * len(finals)), np.argsort(scene.points[:, 0])
    x, targets = (
        scene.points[order, 0],
        [marker for marker in scene.markers if marker.kind == "target"],
    )
    panels = dict(zip(finals, figure.subplots(len(finals), squeeze=False).ravel(), strict=True))
    for field, axes in panels.items():
        for panel, colour in enumerate(style.CASES):
            trials, own = finals[field][panel, order].astype(float), axes
            mean, spread = trials.mean(axis=1), 2 * trials.std(axis=1, ddof=1)
            if not np.isfinite(mean).all():
                axes.set_title(f"{scene.panels[panel]}: blown up", color=colour, loc="right")
                continue
            if scene.has_own_scale(panel):
                own = axes.twinx()
                own.set_ylabel(f"{scene.panels[panel]}, on its own scale", color=colour)
            own.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.25, linewidth=0)
            own.plot(x, mean, color=colour)
        axes.set(xlabel="x", ylabel=f"{field} at the final time")
        mark_line(axes, scene)
    for marker, (field, values) in zip(targets, wanted, strict=True):
        span = np.linspace(marker.outline.min(), marker.outline.max(), 100)
        if not (known := np.isfinite(values[order])).any():
            continue
        panels[field].plot(
            span, np.interp(span, x[known], values[order][known]), color=style.TARGET, lw=2.5
        )
    add_legend(figure, scene, dict(zip(scene.panels, style.CASES, strict=True)))
    figure.savefig(path)
