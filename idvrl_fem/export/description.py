"""What an exported controller takes and gives, in words."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from idvrl_fem.runs.trained_policy import TrainedPolicy

_MOST_LISTED = 200


def _sensors(problem: dict[str, Any]) -> list[str]:
    sensors = problem["sensors"]
    reach = f"the mean within {sensors['radius']:g} of" if sensors.get("radius") else "at"
    places = [f"{reach} ({', '.join(f'{x:g}' for x in at)})" for at in sensors["points"]]
    return places + [
        f"the mean over {it}" for key in ("boundaries", "regions") for it in sensors.get(key, ())
    ]


def _readings(
    policy: TrainedPolicy, problem: dict[str, Any] | None, fields: list[str]
) -> Iterator[str]:
    shape = policy.reading_shape
    yield f"readings: {math.prod(shape)} numbers, shaped {shape}, the last index running fastest"
    if problem is None:
        yield "  They are the simulator's observations."
    elif places := _sensors(problem):
        each = itertools.islice(itertools.product(fields, places), _MOST_LISTED)
        names = policy.reading_names if problem["sensors"].get("names") else []
        for k, (field, place) in enumerate(each):
            unit = problem.get("units", {}).get(field)
            yield f"  {k}: " + ", ".join(
                [*names[k : k + 1], field, place, *[f"in {unit}"] * bool(unit)]
            )
    else:
        yield f"  For each of the fields {', '.join(fields)}, a regular lattice over"
        yield "  the bounding box, with its ends, by x, y and z. Points outside the mesh read 0."


def describe(
    policy: TrainedPolicy, problem: dict[str, Any] | None, fields: list[str], memory: int
) -> list[str]:
    """`fields` are those that the sensors read, and `memory` the size of ONNX's."""
    core, period = policy.core, policy.period
    lines = [f"Controller for {problem['name'] if problem else 'a simulator'}", ""]
    every = f"every {period:g}" if period else "at every step of the simulator"
    lines += [
        f"Call it {every}, and hold its outputs until the next call. Units are the problem's."
    ]
    timing = (problem or {}).get("control", {})
    if timing.get("delay") or timing.get("lag"):
        delay, lag = (
            it if isinstance(it, str) else f"{it:g}" for it in (timing["delay"], timing["lag"])
        )
        lines += [f"The plant adds a delay of {delay} and a lag of {lag}."]
    lines += ["", "Inputs", *_readings(policy, problem, fields)]
    lines += [f"set_points: {len(policy.set_points) or 'none'}"]
    lines += [
        f"  {k}: {name}, trained from {low:g} to {high:g}"
        for k, (name, (low, high)) in enumerate(policy.set_points.items())
    ]
    if core.time_input:
        lines += [f"t: the time since the start. It was trained up to {core.duration:g}."]
        lines += ["  Beyond that it keeps the law of its last step, which need not hold the plant."]
    else:
        lines += ["t: not used. It may run for any time."]
    lines += [
        f"memory: {memory or 'none'}"
        + ", zeros at the start, then as it was returned" * bool(memory)
    ]
    lines += ["", "Outputs", f"controls: {len(core.offset)}"]
    bounds = core.bounds.numpy().T if core.bounded else np.full((len(core.offset), 2), np.inf)
    for k, ends in enumerate(bounds):
        part = problem["actuators"][k] if problem else {}
        limits = [
            f"{word} {it:g}"
            for word, it in zip(("at least", "at most"), ends, strict=True)
            if abs(it) < 1e29
        ]
        limits += (
            [f"changing at a rate of at most {part['max_rate']:g}"] if part.get("max_rate") else []
        )
        name = part.get("name") or f"actuator {k + 1}"
        unit = (problem or {}).get("units", {}).get(name)
        lines += [", ".join([f"  {k}: {name}", *[f"in {unit}"] * bool(unit), *limits])]
    return [*lines, "", "Bad inputs", *_bad_inputs(policy)]


def _bad_inputs(policy: TrainedPolicy) -> Iterator[str]:
    service = policy.service
    yield f"An input is bad if it is not finite, or beyond {service.largest_input:.3g} in size."
    for k, (least, greatest) in enumerate(service.rails.T[:_MOST_LISTED].tolist()):
        ends = [
            f"{words} {it:g}"
            for words, it in (("at or below", least), ("at or above", greatest))
            if abs(it) < 0.99 * service.largest_input
        ]
        if ends:
            yield f"  So is reading {k} {', or '.join(ends)}."
    yield "The memory then stays as it was, and the fault is reported."
    stated = [
        f"control {k} goes to {float(service.safe[k]):g}"
        for k in service.has_safe.nonzero().ravel().tolist()[:_MOST_LISTED]
    ]
    yield f"Meanwhile {', '.join(stated)}, and any others hold." if stated else "The controls hold."
    if not policy.holds:
        first = ", ".join(f"{it:g}" for it in service.first[:_MOST_LISTED].tolist())
        yield f"ONNX without --in-service cannot hold them, and gives {first} instead."
    yield ""
    yield "Manual operation"
    yield "While it tracks, its memory follows the applied controls. Then it begins at those, and"
    yield f"the offset from its own law fades by a factor of {service.fading:.3g} in each period."
