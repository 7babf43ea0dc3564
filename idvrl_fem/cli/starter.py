"""Write a first problem file, with values that suit the mesh's size and shape."""

import json
import os
from pathlib import Path

import jinja2
import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import Join, Mesh
from idvrl_fem.mesh.read import read_mesh
from idvrl_fem.model.problem_file import FORMAT
from idvrl_fem.runs.storage import write_atomically
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


def _toml(value: object) -> str:
    """JSON's strings, numbers and lists are TOML's too, once DEL is escaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _spots(mesh: Mesh) -> Floats:
    """A point inside each half of the mesh, along its longest side."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    order = np.argsort(centres[:, mesh.extent.argmax()], kind="stable")
    share = np.cumsum(mesh.cell_measures[order]) / mesh.cell_measures.sum()
    spots = []
    for half in filter(len, np.split(order, [np.searchsorted(share, 0.5)])):
        middle = np.average(centres[half], axis=0, weights=mesh.cell_measures[half])
        spots.append(centres[half][np.linalg.norm(centres[half] - middle, axis=1).argmin()])
    return np.array(spots)


def write_starter(mesh_path: Path, join: Join, out: Path, overwrite: bool) -> None:
    if out.exists() and not (overwrite and out.is_file()):
        raise InputError(f"{out} exists. Give --overwrite or another --out")
    mesh = read_mesh(mesh_path, join=join)
    length, spots = float(mesh.extent.max()), _spots(mesh)
    centres = mesh.points[mesh.cells].mean(axis=1)
    nearest = [np.linalg.norm(centres - spot, axis=1).argmin() for spot in spots]
    width = max(
        0.08 * length, float(simplices.edge_lengths(mesh.points[mesh.cells[nearest]]).max())
    )
    digits = 3 - int(np.floor(np.log10(width)))
    reference = mesh_path.stem  # A shipped mesh goes by its name.
    if mesh_path.is_file():
        reference = Path(os.path.relpath(mesh_path.resolve(), out.resolve().parent)).as_posix()

    files = jinja2.Environment(loader=jinja2.PackageLoader("idvrl_fem.cli", "."), trim_blocks=True)
    files.filters |= {"toml": _toml, "rounded": lambda value: _toml(float(f"{value:.2g}"))}
    text = files.get_template("starter.toml.jinja").render(
        format=FORMAT,
        name=mesh_path.stem,
        reference=reference,
        join=join,
        mesh=mesh,
        length=length,
        width=width,
        spots=spots.round(digits).tolist(),
        lower=mesh.lower.round(digits).tolist(),
        upper=(mesh.lower + mesh.extent).round(digits).tolist(),
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, (text + "\n").encode(errors="replace"))
