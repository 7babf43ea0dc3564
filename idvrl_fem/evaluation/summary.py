"""What a summary's objective is to be compared with."""

from typing import Any


def best_known(summary: dict[str, Any]) -> float | None:
    """The least objective that a policy with the run's sensors can have."""
    best: float | None = summary.get("sensor_optimal_objective") or summary["optimal_objective"]
    return best


def with_references(summary: dict[str, Any]) -> dict[str, Any]:
    """Its own figures, or those on the coarser mesh if only that has an exact optimum."""
    coarse = summary.get("coarse")
    return (
        summary | coarse if coarse and best_known(coarse) and not best_known(summary) else summary
    )


def cases_of(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Every batch that was run with some of the ranges held."""
    swept = (case for sweep in summary.get("sweeps", ()) for case in sweep)
    return [*summary.get("corners", ()), *swept]
