"""Say plainly when a result is poor, and what to try."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from idvrl_fem.evaluation.measure import Course
from idvrl_fem.evaluation.richer import NOTABLE_GAIN
from idvrl_fem.evaluation.summary import best_known, cases_of, with_references
from idvrl_fem.learning.journal import Outcome
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.policy import Policy
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.text import number, percent

_FAR, _NEAR = 0.1, 0.02
_HARDLY_BETTER = 0.05
_STILL_GAINING = 0.01
# Margins are thin below this factor, and below these shares of a period or of the plant's delay.
_THIN_GAIN, _THIN_PERIODS, _THIN_SHARE = 1.5, 0.5, 0.1
_WORSE = 2.0  # Than PI loops, in the error after a step.
# Over the four eighths of the second half: from each to the next, and from first to last.
_STEADY_GROWTH, _GROWTH = 1.2, 3.0


def complaints(
    figures: dict[str, Any],
    course: Course,
    policy: Policy,
    settings: LearnerSettings,
    outcome: Outcome,
) -> Iterator[str]:
    own, baseline = figures["objective"], figures["pi_objective"]
    if baseline and baseline < own - _HARDLY_BETTER * abs(own):
        remedies = _remedies(figures, policy, settings)
        yield f"tuned PI loops do better than the policy: {number(baseline)}. Try {remedies}"
    yield from _about_the_set_up(figures)
    yield from _about_the_margins(figures["margins"], is_certain=figures["objective_stderr"] == 0)
    yield from _about_other_policies(figures, policy, settings, outcome)
    yield from _about_the_unseen_time(course, figures["practice"])
    figures = with_references(figures)
    objective, best = figures["objective"], best_known(figures)
    excess = (objective - best) / abs(best) if best else None
    is_near = excess is not None and excess < _NEAR
    remedies = _remedies(figures, policy, settings)
    if figures["blown_up_rollouts"]:
        yield (
            f"{figures['blown_up_rollouts']} of {figures['evaluation_rollouts']} controlled "
            "rollouts blew up or were paired with one that did, and are left out of the objective. "
            f"Try a shorter time step, more or stronger actuators, {remedies}"
        )
    if best and objective - 2 * figures["objective_stderr"] > best + _FAR * abs(best):
        ratio = objective / best
        distance = f"{number(ratio)} times" if ratio > 3 else f"{percent(abs(ratio - 1))} above"
        which = "for these sensors, " if figures["sensor_optimal_objective"] else ""
        yield (
            f"the policy ended far from the optimum: its objective is {distance} the best "
            f"{which or 'possible, '}{number(best)}. Try {remedies}"
        )
    yield from _unmet(figures, remedies)
    free = figures["uncontrolled_objective"]
    if (
        objective > free - _HARDLY_BETTER * abs(free)
        and not figures["uncontrolled_blown_up_rollouts"]
    ):
        advice = "Raise the targets' weights, or bring the actuators or sensors nearer to them"
        if best and best > free - 2 * _HARDLY_BETTER * abs(free):
            advice = f"No controller can do much better here. {advice}"
        else:
            advice = f"Try {remedies}" if best else f"{advice}. Or try {remedies}"
        yield (
            f"the policy hardly beats doing nothing: its objective is {number(objective)}, and "
            f"{number(free)} with no control. {advice}"
        )
    if outcome.recent_gain > _STILL_GAINING and not is_near:
        more = "more --iterations"
        if settings.iterations is not None and settings.explores:
            more += ", or leave that number out so that training stops by itself"
        yield f"training was still improving when it stopped. Go on with --resume and {more}"
    if factor := max(_growth(course.state_costs), _growth(course.variances)):
        advice = "actuators and sensors that reach the growing mode, wider bounds"
        yield (
            f"the state is still growing at the end: its square rose {number(factor)} times over "
            "the last three eighths of the time, so the policy does not hold the plant. Try "
            + (f"larger weights, or {advice}" if is_near else f"{advice}, {remedies}")
        )


def _about_the_margins(margins: dict[str, Any] | None, is_certain: bool) -> Iterator[str]:
    if margins is None:
        return

    def at(key: str) -> str:
        return f" with {_where({'values': margins[key]})}" if margins[key] else ""

    advice = (
        "With no noise, training meets too few states. Add a little `noise`"
        if is_certain
        else "Train on wider ranges of the plant's parameters and its delay, or price the effort "
        "higher"
    )
    if not margins["stable"]:
        time = margins["doubling_time"]
        fate = f"a small change doubles in a time of {number(time)}" if time else "it blows up"
        yield (
            f"the loop is not stable about its operating point{at('gain_at')}, so it has no "
            f"margins: if it runs on, {fate}. {advice}"
        )
        return
    (least, greatest), delay = margins["gain"], margins["delay"]
    if greatest < _THIN_GAIN or least > 1 / _THIN_GAIN:
        factor = greatest if 1 / greatest > least else least
        yield (
            f"the gain margin is thin: the loop turns unstable if the inputs act {number(factor)} "
            f"times as strongly{at('gain_at')}. {advice}"
        )
    if delay < max(_THIN_PERIODS * margins["period"], _THIN_SHARE * margins["own_delay"]):
        yield (
            f"the delay margin is thin: a further delay of {number(delay)} makes the loop "
            f"unstable{at('delay_at')}. {advice}"
        )
    for step, theirs in (margins["pi"] or {}).get("step_errors", {}).items():
        if step != "start" and (own := margins["step_errors"][step]) > max(1, _WORSE * theirs):
            yield (
                f"after a step of the {step.replace('_', '-')}, the policy's error is "
                f"{number(own)} tolerances, and that of PI loops {number(theirs)}: see steps.png. "
                "Give a range `jumps`, so that it meets steps in training, or leave out an "
                "actuator that it hardly uses"
            )


def _about_the_set_up(figures: dict[str, Any]) -> Iterator[str]:
    if figures.get("placement") and not figures["placement"]["finished"]:
        yield "the movable parts were still on their way. Go on with --resume and more --iterations"
    if (coarse := figures.get("coarse")) and not abs(coarse["error"]) < 2 * _FAR:
        yield (
            f"the coarser mesh gives an objective of {number(coarse['objective'])}, and the mesh "
            f"itself {number(figures['objective'])}. To learn on the latter, give --coarsen off"
        )


def _about_the_unseen_time(course: Course, share: float) -> Iterator[str]:
    """It has learned on this first `share` of the duration."""
    count = round(share * len(course.state_costs))
    if share < 1:
        seen, later = (
            course.state_costs[count // 2 : count].mean(),
            course.state_costs[count:].mean(),
        )
        if later > max(seen + abs(seen) / 2, course.state_costs[:count].mean()):
            yield (
                f"the policy learned on the first {percent(share)} of the duration, and later its "
                "errors are larger. To learn on all of it, give --coarsen off"
            )


def _about_other_policies(
    figures: dict[str, Any], policy: Policy, settings: LearnerSettings, outcome: Outcome
) -> Iterator[str]:
    objective, schedule = figures["objective"], figures["schedule_objective"]
    least = objective - 2 * figures["objective_stderr"]
    if schedule is not None and least > schedule + _NEAR * abs(schedule):
        yield (
            f"the policy ends above its schedule: with no feedback at all, the objective can be "
            f"{number(schedule)}, and the policy's is {number(objective)}. Try "
            + _remedies(figures, policy, settings)
        )
    if (richer := figures["richer"]) and (
        objective > richer["objective"] + NOTABLE_GAIN * abs(richer["objective"])
    ):
        lacks = [("sees the time", "--time-input")] * richer["time"]
        lacks += [("has a memory", "--policy rnn")] * richer["memory"]
        what, options = zip(*lacks, strict=True)
        yield (
            f"a policy that {' and '.join(what)} would do better: a short trial reached "
            f"{number(richer['objective'])}, against {number(objective)}. Give {' '.join(options)}"
            + ", unless it must run for longer than the duration"
            * richer["time"]
        )
    if outcome.was_searching:
        yield (
            "the search for a better basin had not ended. Go on with --resume and more "
            "--iterations, or leave that number out so that training stops by itself"
        )
    elif len(outcome.starts) > 1 and not outcome.agree:
        ends = ", ".join(map(number, sorted(outcome.starts)))
        yield (
            f"independent starts do not agree: they ended at {ends}. The best was kept, but a "
            "better one may exist. Try another --seed"
        )


def _where(case: dict[str, Any]) -> str:
    return " and ".join(f"{name} = {number(it)}" for name, it in case["values"].items())


def _unmet(figures: dict[str, Any], remedies: str) -> Iterator[str]:
    """A fault of the drawn rollouts is told first. Otherwise that of the worst corner or sweep."""
    advice = f"`idvrl check` says whether it can be met. If so, try {remedies}"
    cases = cases_of(figures)
    for k, target in enumerate(figures.get("targets", ())):
        each = [(it["targets"][k], f" with {_where(it)}") for it in cases]
        missed = [it for it in each if it[0].get("met") is False]
        if missed := [(target, "")] if target.get("met") is False else missed:
            worst, where = max(missed, key=lambda it: it[0]["judged_error"])
            yield (
                f"the target '{target['name']}' misses its tolerance of "
                f"{number(target['tolerance'])}{where}: its error is "
                f"{number(worst['judged_error'])}. {advice}"
            )
        if target.get("broken"):
            yield (
                f"the limit of '{target['name']}' was broken in {percent(target['broken'])} of the "
                f"rollouts, with values from {number(target['lowest'])} to "
                f"{number(target['highest'])}. {advice}"
            )
        elif broken := [(it["broken"], where) for it, where in each if it.get("broken", 0) > 0]:
            share, where = max(broken, key=lambda it: it[0])
            yield (
                f"the limit of '{target['name']}' was broken in {percent(share)} of the "
                f"rollouts{where}. {advice}"
            )
    blown_up = [it for it in cases if not math.isfinite(it["objective"])]
    if blown_up and not figures["blown_up_rollouts"]:
        yield f"controlled rollouts blew up with {_where(blown_up[0])}. Try {remedies}"


def _remedies(figures: dict[str, Any], policy: Policy, settings: LearnerSettings) -> str:
    remedies = []
    if not settings.explores:
        which = "without --as-printed, " * settings.as_printed
        remedies.append(f"{which}the default --update and --inner-product")
    if settings.iterations is not None:
        remedies.append("more --iterations, or no number at all")
    if not policy.time_input:
        remedies.append("--time-input")
    has_few_sensors = figures["sensor_optimal_objective"] or policy.mean.numel() < 32
    if has_few_sensors and not policy.recurrent:
        remedies.append("--policy rnn")
    return ", ".join([*remedies, "or more --rollouts" if remedies else "more --rollouts"])


def _growth(sizes: Floats) -> float:
    """The factor by which they rise, if they do so throughout the second half. Otherwise 0.

    The best control of a finite task lets go just before the end, and that alone is no fault.
    """
    if len(sizes) < 8:
        return 0.0
    eighths = np.array([part.mean() for part in np.array_split(sizes, 8)[4:]])
    if not (np.isfinite(eighths).all() and eighths[0] > 0):
        return 0.0
    is_steady = (eighths[1:] > _STEADY_GROWTH * eighths[:-1]).all()
    return (
        float(eighths[-1] / eighths[0]) if is_steady and eighths[-1] > _GROWTH * eighths[0] else 0.0
    )
