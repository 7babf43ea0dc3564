"""A problem as the text of a problem file."""

import os
import re
from pathlib import Path
from typing import Any

import tomli_w

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.read import FILES
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.problem_file import FORMAT
from idvrl_fem.model.spec import Spec, Typed

_NUMBERS = re.compile(r"\[\n((?: +[-+.\de]+,\n)+) *\]")


def _data(part: Spec) -> dict[str, Any]:
    kind = {"type": part.type_name} if isinstance(part, Typed) else {}
    return kind | part.model_dump(mode="json", exclude_defaults=True)


def mesh_entry(mesh: Mesh, folder: Path) -> Any:
    """For a file in this folder. None if the mesh must be written too."""
    if mesh.grid:
        corner = {"origin": mesh.lower.tolist()} if mesh.lower.any() else {}
        return {"size": mesh.extent.tolist(), "points": list(mesh.grid)} | corner
    if mesh not in FILES:
        return None
    path, join = FILES[mesh]
    is_near = path.anchor == folder.resolve().anchor
    name = Path(os.path.relpath(path, folder.resolve()) if is_near else path).as_posix()
    return name if join == "auto" else {"file": name, "join": join}


def problem_text(problem: Problem, mesh: Any, remarks: list[str]) -> str:
    """Tables are written out, as formulas."""
    data = {"format": FORMAT, "mesh": mesh} | _data(problem) | {"equation": _data(problem.equation)}
    if problem.boundaries:
        data["boundaries"] = [*map(_data, problem.boundaries)]
    if problem.noise.fluctuation is None:  # The default of a file is not that of Python.
        data["noise"] = data.get("noise", {}) | {"rho": problem.noise.rho}
    for name, it in problem.ranges.items():
        data["parameters"][name] = _data(it)
    # It gives each number of a list a line of its own.
    text = _NUMBERS.sub(lambda it: f"[{' '.join(it[1].split())[:-1]}]", tomli_w.dumps(data))
    return "".join(f"# {it}\n" for it in remarks) + text
