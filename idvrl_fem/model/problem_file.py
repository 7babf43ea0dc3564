"""Read a problem from a TOML file."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from idvrl_fem.mesh.generate import box
from idvrl_fem.mesh.mesh import Join, Mesh
from idvrl_fem.mesh.read import read_mesh
from idvrl_fem.model.changes import with_changes
from idvrl_fem.model.formula import refuse_decimal_comma
from idvrl_fem.model.problem import Problem, quiet_by_default
from idvrl_fem.model.spec import Count, Listed, Point, Spec
from idvrl_fem.model.tables import tables_in
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.limits import MAX_PROBLEM_FILE_BYTES
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.shipped import beside, own_or_shipped
from idvrl_fem.runtime.text import decode, encoding_of

FORMAT = 3
_log = Log(__name__)
_KEYS = ["format", *Problem.model_fields]


class _Box(Spec):
    size: Point
    points: Annotated[tuple[Count, ...], Listed]
    origin: Point | None = None


class _File(Spec):
    file: str
    join: Join = "auto"


def load_problem(path: str | Path) -> Problem:
    """Read a problem file. `path` may also name a shipped example, such as `dome`."""
    return changed_file(path, {})


def changed_problem(problem: Problem, changes: Mapping[str, str]) -> Problem:
    if not changes:
        return problem
    data = with_changes(dict(problem), changes)
    if not isinstance(data["mesh"], Mesh):
        data["mesh"] = _mesh(data["mesh"], Path("problem"))
    return type(problem)(**data)


def changed_file(path: str | Path, changes: Mapping[str, str]) -> Problem:
    path = own_or_shipped(path, "examples", ".toml")
    try:
        data = with_changes(_read_toml(path), changes)
        version = data.pop("format", 1)
        if type(version) is not int or version < 1:
            raise InputError(f"format must be a whole number such as {FORMAT}, not {version!r}")
        if version > FORMAT:
            raise InputError(f"format {version} is not known to this release: upgrade idvrl-fem")
        for key in data:
            if key not in _KEYS:
                raise InputError(unknown_name("key", key, _KEYS))
        data = {"name": path.stem} | data | {"mesh": _mesh(data.get("mesh"), path)}
        with tables_in(path.parent):
            return Problem(**(data if version == 1 else quiet_by_default(data)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_PROBLEM_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the problem file: {error.strerror}") from None
    if len(content) > MAX_PROBLEM_FILE_BYTES or b"$MeshFormat" in content[:100]:
        raise InputError("this is no problem file of at most 1 MB. For a mesh, run `idvrl init`")
    # Word processors and web pages leave non-breaking spaces, which TOML forbids.
    text = decode(content).replace("\u00a0", " ")
    if not text.strip():
        raise InputError("the file is empty. `idvrl init MESH` writes a first one")
    if is_guessed := (encoding := encoding_of(content)).startswith("cp"):
        _log.warning("%s is not UTF-8, so it is read as %s. Check its names", path, encoding)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(found[1]) if found else None][-1].strip()
        cause = _likely_cause(line) or "not valid TOML"
        if is_guessed and re.search(r"[^\x00-\x7f][\\]|[^\x00-\x7f]{2}", line):
            cause = f"the file is not UTF-8, and {encoding} may not fit it. Save it as UTF-8"
        raise InputError(f"{cause}. {error}: {line[:80]}") from None


def _likely_cause(line: str) -> str | None:
    if re.match(r"[^=#]*=\s*[\w .+*/^-]*\(", line):
        return 'a formula goes in quotes, "like this"'
    try:
        refuse_decimal_comma(re.sub(r"\"[^\"]*\"?|'[^']*'?|#.*", "", line))
    except InputError as error:
        return str(error)
    if re.search("[“”‘’„]", line):
        return 'the quotes are curly. Use straight ones, "like these"'
    if "\\" in line:
        return "a backslash starts an escape in TOML. Write paths with / or in 'single quotes'"
    return None


def _mesh(entry: Any, problem_path: Path) -> Mesh:
    join: Join = "auto"
    if isinstance(entry, dict):
        try:
            if not entry.keys() & _File.model_fields:
                shape = _Box(**entry)
                points = shape.points if len(shape.points) > 1 else shape.points[0]
                return box(size=shape.size, points=points, origin=shape.origin)
            entry, join = dict(_File(**entry)).values()
        except (InputError, IndexError) as error:
            raise InputError(f"mesh: {error}") from None
    if not isinstance(entry, str) or "\0" in entry:
        raise InputError('give mesh = "FILE", or mesh = { size = [1.0], points = 64 }')
    place = beside(problem_path.parent, entry)
    if not (place.is_file() or Path(entry).suffix):
        shipped = own_or_shipped(entry, "meshes", ".msh")
        place = shipped if shipped.is_file() else place
    return read_mesh(place, join=join)
