"""Fit a problem to its experiments, and say how good that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idvrl_fem.fitting.experiments import Experiment
from idvrl_fem.fitting.replaying import Replay
from idvrl_fem.fitting.residuals import Samples
from idvrl_fem.fitting.search import Scales, Solution, solve
from idvrl_fem.fitting.uncertainty import NINETY_FIVE, Uncertainty, uncertainty_of
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.model.parameters import Range
from idvrl_fem.model.problem import Problem
from idvrl_fem.reporting.pictures.fits import Trace
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log, unheard
from idvrl_fem.runtime.text import number, percent

_log = Log(__name__)
_MOST_UNKNOWNS, _NOISY_REPLAYS = 50, 128
_AT_AN_END, _POOR, _MANY_SPIKES, _WORSE = 2e-3, 0.2, 0.1, 2.0


@dataclass(frozen=True)
class Fitted:
    """`problem` has ranges from the uncertainties. There is a trace for each sensor in each log."""

    problem: Problem
    summary: dict[str, Any]
    traces: list[Trace]


def fitted(
    problem: Problem,
    names: list[str],
    experiments: Sequence[Experiment],
    others: Sequence[Experiment],
) -> Fitted:
    """`names` are those of the readings. The `others` are only compared with the result."""
    unknowns, samples = _unknowns(problem, experiments), Samples(experiments)
    if len(samples.values) <= len(unknowns):
        raise InputError(f"{len(samples.values)} readings cannot fix {len(unknowns)} parameters")
    replay, scales = Replay(problem, unknowns), Scales([problem.ranges[it] for it in unknowns])
    solution = solve(lambda it: replay(scales.values(it), experiments), len(unknowns), samples)
    values, noisy = scales.values(solution.levels), None
    if math.isfinite(rho := _rho(problem, dict(zip(unknowns, values.tolist(), strict=True)))):
        noisy = replay(np.tile(values, (_NOISY_REPLAYS, 1)), experiments, rho=rho)
    doubt = uncertainty_of(solution, samples, scales, noisy)
    traces = _traces(experiments, samples, solution.model, solution.kept, names, True)
    summary = {"problem": problem.name, "rms_error": _rms(traces)}
    summary |= _parameters(unknowns, values, doubt, scales) | {"validation_rms_error": None}
    if others:
        unseen, model = Samples(others), replay(values[None], others)[0]
        kept = unseen.without_spikes(model - unseen.values) | ~np.isfinite(model)
        traces += (own := _traces(others, unseen, model, kept, names, False))
        summary["validation_rms_error"] = _rms(own)
    summary["logs"] = [
        {"log": it.log, "sensor": it.sensor, "fitted": it.is_fitted, "rms_error": _rms([it])}
        | {"samples": len(it.kept), "spikes": int((~it.kept).sum())}
        for it in traces
    ]
    _warn(summary, traces, solution, replay(values[None], experiments, substeps=2)[0])
    ends = (values + np.outer([-1, 1], NINETY_FIVE * doubt.narrow)).clip(*scales.ends)
    ranges = {
        name: Range(min=least, max=greatest, jumps=problem.ranges[name].jumps)
        for name, (least, greatest) in zip(unknowns, ends.T.tolist(), strict=True)
    }
    return Fitted(problem.replace(parameters=problem.parameters | ranges), summary, traces)


def _unknowns(problem: Problem, experiments: Sequence[Experiment]) -> list[str]:
    hidden = (name for name, it in problem.ranges.items() if it.min < it.max and not it.seen)
    found = [name for name in hidden if not all(name in it.parameters for it in experiments)]
    for name in sorted({name for it in experiments for name in it.parameters}):
        _log.info("The parameter %s follows its column of the log.", name)
    if not 0 < len(found) <= _MOST_UNKNOWNS:
        raise InputError(
            f"a fit needs from 1 to {_MOST_UNKNOWNS} unknowns, and there are {len(found)}. Give "
            "each as a range in [parameters], such as k = { min = 1, max = 5 }"
        )
    return found


def _rho(problem: Problem, values: dict[str, float]) -> float:
    if problem.noise.fluctuation is None:
        return problem.noise.rho
    with unheard():
        return build_plant(problem.replace(parameters=problem.parameters | values), rollouts=1).rho


def _traces(
    experiments: Sequence[Experiment],
    samples: Samples,
    model: Floats,
    kept: Bools,
    names: list[str],
    is_fitted: bool,
) -> list[Trace]:
    return [
        Trace(
            *(experiments[samples.logs[it[0]]].path.name, names[samples.rows[it[0]]], is_fitted),
            *(samples.times[it], samples.values[it], model[it]),
            kept=kept[it],
        )
        for it in samples.series
    ]


def _rms(traces: list[Trace]) -> float:
    residuals = np.concatenate([(it.measured - it.model)[it.kept] for it in traces])
    return float(np.sqrt(np.square(residuals).mean())) if len(residuals) else math.nan


def _parameters(
    names: list[str], values: Floats, doubt: Uncertainty, scales: Scales
) -> dict[str, Any]:
    ends = (values + np.outer([-1, 1], NINETY_FIVE * doubt.errors)).clip(*scales.ends)
    ends = np.where(doubt.identifiable, ends, scales.ends)
    keys, columns = (
        ("value", "stderr", "identifiable", "interval"),
        (values, doubt.errors, doubt.identifiable, ends.T),
    )
    each = (
        dict(zip(keys, it, strict=True))
        for it in zip(*(it.tolist() for it in columns), strict=True)
    )
    return {
        "parameters": dict(zip(names, each, strict=True)),
        "confounded": [[names[k] for k in it] for it in doubt.groups],
    }


def _warn(summary: dict[str, Any], traces: list[Trace], solution: Solution, finer: Floats) -> None:
    if not solution.has_converged:
        _log.warning("the fit had not converged. Narrow the ranges, or fix some parameters")
    for (name, own), level in zip(summary["parameters"].items(), solution.levels, strict=True):
        if min(level, 1 - level) < _AT_AN_END and not any(
            name in it for it in summary["confounded"]
        ):
            _log.warning(
                "%s ends at a bound of its range, %s. The truth may lie beyond, or the model may "
                "lack something",
                *(name, number(own["value"])),
            )
    for trace in (it for it in traces if it.is_fitted):
        where, sound = f"{trace.sensor} in {trace.log}", trace.measured[trace.kept]
        if (share := 1 - trace.kept.mean()) > _MANY_SPIKES:
            _log.warning("%s of the samples of %s are left out as spikes", percent(share), where)
        # Noise alone makes neighbouring residuals differ, and is no fault of the model.
        noise = (
            np.diff((trace.measured - trace.model)[trace.kept]).std()
            if len(sound) > 2
            else math.inf
        )
        if _rms([trace]) > max(_POOR * sound.std(), _WORSE * noise):
            _log.warning(
                "the model fits %s poorly: it is %s off, where the readings vary by %s. Check the "
                "start, the ranges and the equation. The uncertainties assume a right model",
                *(where, number(_rms([trace])), number(sound.std())),
            )
    own, unseen = summary["rms_error"], summary["validation_rms_error"]
    if unseen is not None and not unseen <= _WORSE * own:
        _log.warning(
            "the model is %s off on the logs that it was not fitted to, and %s on the others. If "
            "the conditions differed, fit to all of them, or log what differed",
            *(number(unseen), number(own)),
        )
    if (error := 2 * np.sqrt(np.square(finer - solution.model).mean())) > own:
        _log.warning(
            "not resolved: the time step puts an error of about %s into the model's readings, and "
            "the fitted values make up for that. They hold for this time step only",
            number(error),
        )
