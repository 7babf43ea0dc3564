"""A fit's summary, as people read it."""

from collections.abc import Iterator
from typing import Any

from idvrl_fem.runtime.text import number, with_unit


def fit_lines(summary: dict[str, Any], units: dict[str, str]) -> Iterator[str]:
    for name, it in summary["parameters"].items():
        least, greatest = map(number, it["interval"])
        doubt = f"± {number(it['stderr'])}, with 95% from {least} to {greatest}"
        doubt = doubt if it["identifiable"] else "fits, but is not identifiable"
        yield f"{with_unit(name, units)} = {number(it['value'])} {doubt}."
    for *names, last in summary["confounded"]:
        yield f"The data cannot tell {', '.join(names)} and {last} apart."
    spikes = sum(it["spikes"] for it in summary["logs"] if it["fitted"])
    line = f"The root mean square error is {number(summary['rms_error'])}"
    yield line + f", with {spikes:,} spikes left out" * bool(spikes) + "."
    if (unseen := summary["validation_rms_error"]) is not None:
        yield f"On the logs that it was not fitted to, it is {number(unseen)}."
