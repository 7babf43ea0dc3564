"""A problem as data: JSON for its description, and arrays for its mesh."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.forms.problem import FormEquation, FormProblem
from idvrl_fem.forms.system import System
from idvrl_fem.mesh.mesh import Mesh, OwnCells
from idvrl_fem.model.parameters import is_free_name
from idvrl_fem.model.problem import Problem
from idvrl_fem.runs import format1
from idvrl_fem.runtime.arrays import Arrays, Floats, Ints
from idvrl_fem.runtime.errors import InputError

_VECTORS = ("load", "start", "held", "profiles")


def describe(problem: Problem) -> dict[str, Any]:
    return problem.model_dump(mode="json")


def describe_again(description: dict[str, Any], like: Problem) -> dict[str, Any]:
    """A stored description with the defaults of any newer keys, if it fits the mesh of `like`."""
    if isinstance(like, FormProblem) and description["equation"]["type"] == "heat":
        description = format1.form_description(description)
    try:
        return describe(_problem_of(description, like.mesh))
    except InputError:
        return description


def _problem_of(description: dict[str, Any], mesh: Mesh) -> Problem:
    kind = FormProblem if description["equation"]["type"] == FormEquation.type_name else Problem
    try:
        return kind(**description, mesh=mesh)
    except InputError:
        return kind(**_with_clear_names(description), mesh=mesh)


def _with_clear_names(description: dict[str, Any]) -> dict[str, Any]:
    """Older releases took an actuator named `e` or a parameter π. Formulas never meant those."""
    fields = ("u", *description["equation"].get("fields", ()))
    actuators = [
        it | {"name": f"actuator {it['name']}"}
        if (it["name"] or "").isidentifier() and not is_free_name(it["name"], fields)
        else it
        for it in description["actuators"]
    ]
    parameters = description.get("parameters", {})
    kept = {name: it for name, it in parameters.items() if name != "π"}
    return description | {"actuators": actuators, "parameters": kept}


def mesh_arrays(problem: Problem) -> tuple[Arrays, dict[str, Any]]:
    mesh = problem.mesh
    arrays: Arrays = {"points": mesh.points, "cells": mesh.cells}
    arrays |= {f"boundary.{k}": facets for k, facets in enumerate(mesh.boundaries.values())}
    arrays |= {f"region.{k}": cells for k, cells in enumerate(mesh.regions.values())}
    if mesh.own_cells:
        arrays |= {f"own.{key}": part for key, part in vars(mesh.own_cells).items()}
    if isinstance(problem, FormProblem):
        arrays["signature"] = np.array(problem.signature)
        if (system := problem.system) and system.is_nodal:
            matrix = system.stiffness.tocoo()
            parts = {"rows": matrix.row, "columns": matrix.col, "entries": matrix.data}
            parts |= {key: getattr(system, key) for key in _VECTORS}
            arrays |= {f"system.{key}": part for key, part in parts.items()}
    names = {"boundaries": list(mesh.boundaries), "regions": list(mesh.regions)}
    return arrays, names | {
        key: getattr(mesh, key) for key in ("repairs", "grid", "origin", "unit", "aliases")
    }


def _group(arrays: Arrays, prefix: str) -> Arrays:
    return {key[len(prefix) :]: part for key, part in arrays.items() if key.startswith(prefix)}


def restore(description: dict[str, Any], arrays: Arrays, facts: dict[str, Any]) -> Problem:
    own, system = _group(arrays, "own."), _group(arrays, "system.")
    mesh = Mesh(
        arrays["points"],
        arrays["cells"],
        {name: arrays[f"boundary.{k}"] for k, name in enumerate(facts["boundaries"])},
        {name: arrays[f"region.{k}"] for k, name in enumerate(facts["regions"])},
        tuple(facts["repairs"]),
        facts["grid"] and tuple(facts["grid"]),
        tuple(facts["origin"]),
        facts["unit"],
        facts.get("aliases", {}),
        OwnCells(**own) if own else None,
    )
    if old := _group(arrays, format1.SYSTEM):
        description, system = format1.form_description(description), format1.form_system(old)
    problem = _problem_of(description, mesh)
    if not isinstance(problem, FormProblem):
        return problem
    if not system:
        return problem.replace(signature=arrays["signature"].tolist())
    from idvrl_fem.spaces.skfem_space import SkfemSpace

    space = SkfemSpace(mesh, 1 if len(system["load"]) == len(mesh.points) else 2)
    entries = system["entries"], (system["rows"], system["columns"])
    stiffness = sparse.csr_array(entries, shape=(space.size, space.size))
    return problem.replace(
        system=System.nodal(space, stiffness, *(system[key] for key in _VECTORS))
    ).signed()


def mesh_fingerprint(mesh: Mesh) -> str:
    return fingerprint(mesh.points, mesh.cells)


def fingerprint(points: Floats, cells: Ints) -> str:
    """Equal for meshes with the same cells, on the same points to seven digits."""
    points = np.rint(1e7 * points / np.abs(points).max())
    content = points.astype("<i8").tobytes() + cells.astype("<i8").tobytes()
    return hashlib.sha256(content).hexdigest()
