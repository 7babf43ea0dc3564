"""A fitted model over its data, with the residuals."""

from typing import Any, NamedTuple

import numpy as np

from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.text import with_unit

_MOST_TRACES = 12


class Trace(NamedTuple):
    """One sensor in one log. Samples that are not `kept` are spikes."""

    log: str
    sensor: str
    is_fitted: bool
    times: Floats
    measured: Floats
    model: Floats
    kept: Bools


def draw_fit(figure: Any, traces: list[Trace], units: dict[str, str]) -> None:
    traces = traces[:_MOST_TRACES]
    figure.set_figheight(0.7 + 2.3 * len(traces))
    rows = figure.subplots(len(traces), 2, squeeze=False, width_ratios=[3, 2])
    for (left, right), (log, sensor, is_fitted, times, measured, model, kept) in zip(
        rows, traces, strict=True
    ):
        dots = {"marker": ".", "markersize": 3, "linestyle": "none", "color": "grey"}
        left.plot(times[kept], measured[kept], label="logged", **dots)
        left.plot(times, model, color="C1", label="model")
        edges = np.clip(measured[~kept], *np.quantile(left.get_ylim(), [0.02, 0.98]))
        left.plot(
            times[~kept],
            edges,
            "x",
            color="C3",
            label="spike, left out",
            scaley=False,
        )
        left.set_title(log[-50:] + ", not fitted" * (not is_fitted), loc="left", fontsize="medium")
        right.plot(times[kept], (measured - model)[kept], **dots)
        right.axhline(0, color="C1")
        for axes, label in ((left, sensor[:30]), (right, "logged − model")):
            axes.set(xlabel=with_unit("t", units, "time"), ylabel=with_unit(label, units, sensor))
    handles = rows[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
