"""A problem as data: JSON for its description, and arrays for its mesh."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from idvrl_fem.errors import InputError
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.assembled import Assembled
from idvrl_fem.model.problem import Problem
from idvrl_fem.results.storage import Arrays


def describe(problem: Problem) -> dict[str, Any]:
    return problem.model_dump(mode="json")


def describe_again(description: dict[str, Any], like: Problem) -> dict[str, Any]:
    """A stored description with the defaults of any newer keys, if it fits the mesh of `like`."""
    try:
        return describe(Problem(**description, mesh=like.mesh))
    except InputError:
        return description


def mesh_arrays(problem: Problem) -> tuple[Arrays, dict[str, Any]]:
    mesh = problem.mesh
    arrays: Arrays = {"points": mesh.points, "cells": mesh.cells}
    arrays |= {f"boundary.{k}": facets for k, facets in enumerate(mesh.boundaries.values())}
    arrays |= {f"region.{k}": cells for k, cells in enumerate(mesh.regions.values())}
    if problem.assembled is not None:
        arrays |= {f"assembled.{key}": part for key, part in vars(problem.assembled).items()}
    names = {"boundaries": list(mesh.boundaries), "regions": list(mesh.regions)}
    return arrays, names | {
        key: getattr(mesh, key) for key in ("repairs", "grid", "origin", "unit", "aliases")
    }


def restore(description: dict[str, Any], arrays: Arrays, facts: dict[str, Any]) -> Problem:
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
    )
    assembled = None
    if "assembled.rows" in arrays:
        keys = [field.name for field in dataclasses.fields(Assembled)]
        assembled = Assembled(*(arrays[f"assembled.{key}"] for key in keys))
    return Problem(**description, mesh=mesh, assembled=assembled)


def mesh_fingerprint(mesh: Mesh) -> str:
    """Equal for meshes with the same cells, on the same points to seven digits."""
    points = np.rint(1e7 * mesh.points / np.abs(mesh.points).max())
    content = points.astype("<i8").tobytes() + mesh.cells.astype("<i8").tobytes()
    return hashlib.sha256(content).hexdigest()
