"""The figures of a summary, as people read them."""

from typing import Any

REFERENCES = {
    "schedule_objective": "best schedule",
    "sensor_optimal_objective": "optimum with these sensors",
    "optimal_objective": "exact optimum",
}


def number(value: float | None) -> str:
    if value is None or value != value:
        return "not known"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def uncontrolled(summary: dict[str, Any]) -> str:
    objective = summary["uncontrolled_objective"]
    if not summary["uncontrolled_blown_up_rollouts"]:
        return number(objective)
    return "it blows up" if objective is None else f"{number(objective)} where it does not blow up"


def best_known(summary: dict[str, Any]) -> float | None:
    """The least objective that a policy with the run's sensors can have."""
    best: float | None = summary["sensor_optimal_objective"] or summary["optimal_objective"]
    return best
