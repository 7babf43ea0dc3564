"""The figures of a summary, as people read them."""

from typing import Any

from idvrl_fem.evaluation.summary import cases_of
from idvrl_fem.runtime.text import number, percent, with_unit

REFERENCES = {
    "pi_objective": "tuned PI",
    "schedule_objective": "best schedule",
    "sensor_optimal_objective": "optimum with these sensors",
    "optimal_objective": "exact optimum",
}
_AS_GOOD = 0.02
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
    units = summary.get("units")
    rows = [
        [with_unit(it["name"], units), wanted(it), *(cell(it, key) for key in keys)]
        for it in summary["targets"]
    ]
    titles = _TARGET_COLUMNS | {"settling_time": with_unit("settles", units, "time")}
    return [["target", "wanted", *(titles[key] for key in keys)], *rows]


def actuator_rows(summary: dict[str, Any]) -> list[list[str]]:
    keys = ("peak", "energy", "time_at_bound")
    rows = [
        [with_unit(it["name"], summary.get("units")), *(number(it[key]) for key in keys)]
        for it in summary["actuators"]
    ]
    return [["actuator", *(key.replace("_", " ") for key in keys)], *rows]


def place_rows(summary: dict[str, Any]) -> list[list[str]]:
    parts = summary["placement"]["parts"] if summary.get("placement") else []
    rows = [[it["name"], *(", ".join(map(number, it["path"][k])) for k in (0, -1))] for it in parts]
    titles = (with_unit(it, summary.get("units"), "length") for it in ("at first", "as learned"))
    return [["movable", *titles], *rows]


def stage_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = [
        [it["name"], number(it["objective"]), f"{it['simulated_steps']:,}", f"{it['seconds']:.1f}"]
        for it in summary["stages"]
    ]
    return [["stage", "best objective so far", "simulated steps", "seconds"], *rows]


def corner_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = []
    for case in summary.get("corners", ()):
        units = summary.get("units")
        cells = {with_unit(name, units): it for name, it in case["values"].items()}
        cells |= {"objective": case["objective"]}
        cells |= {"with PI": case["pi_objective"]} if summary["pi_loops"] else {}
        cells = {key: number(value) for key, value in cells.items()}
        for it in case["targets"]:
            cells |= (
                {with_unit(f"{it['name']}: error", units, it["name"]): number(it["final_error"])}
                if "final_error" in it
                else {}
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


def margin_rows(summary: dict[str, Any]) -> list[list[str]]:
    """A limit that is null does not exist."""

    def cells(own: dict[str, Any] | None) -> list[str]:
        if own is None or not own["stable"]:
            return ["not found" if own is None else "not stable", ""]
        least, greatest = own["gain"]
        delay = "any" if own["delay"] is None else number(own["delay"])
        return [f"{number(least)} to {number(greatest) if greatest else 'any'}", delay]

    delay = with_unit("further delay", summary.get("units"), "time")
    rows = [["margins", "factor on the inputs", delay]]
    if margins := summary.get("margins"):
        rows.append(["policy", *cells(margins)])
        rows += [["tuned PI", *cells(margins["pi"])]] if summary["pi_loops"] else []
    return rows


def pi_text(summary: dict[str, Any]) -> str:
    own, loops = summary["objective"], summary.get("pi_objective")
    if own is None or loops is None or loops > own + _AS_GOOD * abs(own):
        return ""
    return (
        f"Tuned PI loops do {'better' if loops < own else 'as well'}: their objective is "
        f"{number(loops)}, and the policy's {number(own)}. They are simpler, so prefer them."
    )
