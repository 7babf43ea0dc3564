"""Binary Medit files, through meshio."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from idvrl_fem.mesh.formats.tags import group_by_tags
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, RawMesh
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError


def read(source: Source) -> RawMesh:
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        (unpacked := Path(scratch, "mesh.meshb")).write_bytes(source.data)
        mesh = meshio.medit.read(str(unpacked))
    if "End-of-file" in said.getvalue():
        raise InputError(ENDS_EARLY)
    if skipped := re.search(r"Gmf(\w+[PQ]\d|Poly\w+)\b", said.getvalue()):
        raise InputError(f"the section {skipped[1]} is not read in binary. Save the mesh as .mesh")
    blocks = [Block(cells.type, np.asarray(cells.data, dtype=int)) for cells in mesh.cells]
    notes = group_by_tags(blocks, mesh.cell_data)
    return RawMesh(np.asarray(mesh.points, dtype=float), blocks, notes=notes)
