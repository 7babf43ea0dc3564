"""The figures of a summary, as people read them."""

from typing import Any

from idvrl_fem.evaluation.summary import cases_of
from idvrl_fem.runtime.text import number, percent

REFERENCES = {
    "pi_objective": "tuned PI",
    "schedule_objective": "best schedule",
    "sensor_optimal_objective": "optimum with these sensors",
    "optimal_objective": "exact optimum",
}
_TARGET_COLUMNS = {
    "achieved": "reached",
    "uncontrolled": "no control",
    "final_error": "error",
    "overshoot": "overshoot",
    "settling_time": "settles",
    "broken": "broken",
}


def target_rows(summary: dict[str, Any]) -> list[list[str]]:
    """A table with its head, and with only those columns that some target has."""

    def wanted(target: dict[str, Any]) -> str:
        parts = [number(target["desired"])] if "rms_error" in target else []
        parts += [f"± {number(target['tolerance'])}"] if target.get("tolerance") else []
        parts += [
            f"{sign} {number(target[key])}"
            for sign, key in (("≥", "min"), ("≤", "max"))
            if target.get(key) is not None
        ]
        return " ".join(parts)

    def cell(target: dict[str, Any], key: str) -> str:
        if key not in target:
            return ""
        if target[key] is None and key == "settling_time":
            return "never"
        if key != "broken" or target[key] is None:
            return number(target[key])
        cases = (it["targets"][summary["targets"].index(target)] for it in cases_of(summary))
        is_hidden = not target[key] and any(it["broken"] for it in cases)
        return "within the ranges" if is_hidden else percent(target[key])

    keys = [key for key in _TARGET_COLUMNS if any(key in it for it in summary["targets"])]
    rows = [[it["name"], wanted(it), *(cell(it, key) for key in keys)] for it in summary["targets"]]
    return [["target", "wanted", *(_TARGET_COLUMNS[key] for key in keys)], *rows]


def actuator_rows(summary: dict[str, Any]) -> list[list[str]]:
    keys = ("peak", "energy", "time_at_bound")
    rows = [[it["name"], *(number(it[key]) for key in keys)] for it in summary["actuators"]]
    return [["actuator", *(key.replace("_", " ") for key in keys)], *rows]


def place_rows(summary: dict[str, Any]) -> list[list[str]]:
    parts = summary["placement"]["parts"] if summary.get("placement") else []
    rows = [[it["name"], *(", ".join(map(number, it["path"][k])) for k in (0, -1))] for it in parts]
    return [["movable", "at first", "as learned"], *rows]


def stage_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = [
        [it["name"], number(it["objective"]), f"{it['simulated_steps']:,}", f"{it['seconds']:.1f}"]
        for it in summary["stages"]
    ]
    return [["stage", "best objective so far", "simulated steps", "seconds"], *rows]


def corner_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = []
    for case in summary.get("corners", ()):
        cells = case["values"] | {"objective": case["objective"]}
        cells |= {"with PI": case["pi_objective"]} if summary["pi_loops"] else {}
        cells = {key: number(value) for key, value in cells.items()}
        for it in case["targets"]:
            cells |= (
                {f"{it['name']}: error": number(it["final_error"])} if "final_error" in it else {}
            )
            cells |= {f"{it['name']}: broken": percent(it["broken"] or 0)} if "broken" in it else {}
        rows.append(cells)
    return [[*rows[0]], *([*cells.values()] for cells in rows)] if rows else []


def uncontrolled(summary: dict[str, Any]) -> str:
    objective = summary["uncontrolled_objective"]
    if not summary["uncontrolled_blown_up_rollouts"]:
        return number(objective)
    return "it blows up" if objective is None else f"{number(objective)} where it does not blow up"


def resolution_text(errors: dict[str, float | None] | None) -> str:
    known = [
        f"{'under 0.01%' if share < 1e-4 else percent(share)} from {cause}"
        for key, cause in {"time": "the time step", "space": "the mesh"}.items()
        if (share := (errors or {}).get(key)) is not None
    ]
    return f"Estimated error: {', and '.join(known)}." if known else ""
