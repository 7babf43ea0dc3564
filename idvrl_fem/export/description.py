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
        yield from (f"  {k}: {field}, {place}" for k, (field, place) in enumerate(each))
    else:
        yield f"  For each of the fields {', '.join(fields)}, a regular lattice over"
        yield "  the bounding box, with its ends, by x, y and z. Points outside the mesh read 0."


def describe(policy: TrainedPolicy, problem: dict[str, Any] | None, fields: list[str]) -> list[str]:
    """`fields` are those that the sensors read."""
    core, period = policy.core, policy.period
    lines = [f"Controller for {problem['name'] if problem else 'a simulator'}", ""]
    every = f"every {period:g}" if period else "at every step of the simulator"
    lines += [
        f"Call it {every}, and hold its outputs until the next call. Units are the problem's."
    ]
    timing = (problem or {}).get("control", {})
    if timing.get("delay") or timing.get("lag"):
        lines += [f"The plant adds a delay of {timing['delay']:g} and a lag of {timing['lag']:g}."]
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
        f"memory: {policy.memory_size or 'none'}"
        + ", zeros at the start, then as it was returned" * bool(policy.memory_size)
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
        lines += [", ".join([f"  {k}: {part.get('name') or f'actuator {k + 1}'}", *limits])]
    return [*lines, "", "Bad inputs", *_bad_inputs(policy)]


def _bad_inputs(policy: TrainedPolicy) -> Iterator[str]:
    yield f"An input is bad if it is not finite, or beyond {policy.largest_input:.3g} in size."
    yield "The memory then stays as it was. C returns 1 and leaves the controls as they were."
    safe = ", ".join(f"{it:g}" for it in policy.safe[:_MOST_LISTED].tolist())
    gives = f"gives the controls {safe}" if policy.slew is None else "repeats its last controls"
    yield f"ONNX {gives}, and sets its output fault, if it was exported with that."
