"""Change any key of a problem, as `--set noise.rho=100` does."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.formula import normal, refuse_decimal_comma
from idvrl_fem.model.spec import Spec, Typed
from idvrl_fem.runtime.errors import InputError, unknown_name


def with_changes(data: Mapping[str, Any], changes: Mapping[str, str]) -> dict[str, Any]:
    """`data` has a problem's keys. A bare name may be a parameter's."""
    found = dict(data)
    for key, text in changes.items():
        path = [it.strip() for it in re.sub(r"\[(-?\d+)\]", r".\1", key).split(".")]
        own = {normal(it): it for it in found.get("parameters", {})}
        if normal(path[0]) in own and (path[0] not in found or len(path) == 1):
            path[:1] = ["parameters", own[normal(path[0])]]
        try:
            if path[0] == "parameters" and path[1:] and normal(path[1]) not in own:
                raise InputError(unknown_name("parameter", path[1], own))
            found = _changed(found, path, _value(text))
        except InputError as error:
            raise InputError(f"--set {key}: {error}") from None
    return found


def _value(text: str) -> Any:
    """As in a problem file, but text needs no quotes."""
    try:
        [value] = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if re.fullmatch(r"\s*-?\d+,\d+\s*", text):
            refuse_decimal_comma(text)
        try:
            return float(text)  # Such as .5, which TOML does not take.
        except ValueError:
            return text.strip()
    return value


def _changed(part: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    key, *rest = path
    if isinstance(part, list | tuple):
        place = _place(part, key)
        return [_changed(it, rest, value) if k == place else it for k, it in enumerate(part)]
    table = _as_table(part, key)
    return table | {key: _changed(table.get(key, {}), rest, value)}


def _as_table(part: Any, key: str) -> dict[str, Any]:
    if isinstance(part, Mesh) and part.grid:
        return {"size": part.extent.tolist(), "points": part.grid, "origin": part.lower.tolist()}
    if isinstance(part, Spec):
        kind = {"type": part.type_name} if isinstance(part, Typed) else {}
        return kind | {it: getattr(part, it) for it in part.model_fields_set}
    if not isinstance(part, dict):
        raise InputError(f"what stands before '{key}' is one value, and has no keys")
    return part


def _place(parts: Any, key: str) -> int:
    """By its name, or its number from 0."""
    names = [it.get("name") if isinstance(it, dict) else getattr(it, "name", None) for it in parts]
    if key in names:
        return names.index(key)
    if re.fullmatch(r"-?\d{1,9}", key) and -len(parts) <= int(key) < len(parts):
        return int(key) % len(parts)
    choices = [*filter(None, names), *map(str, range(min(len(parts), 20)))]
    raise InputError(unknown_name("entry", key, choices))
