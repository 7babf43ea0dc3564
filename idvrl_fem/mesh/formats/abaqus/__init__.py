"""Abaqus and CalculiX input files. Sets and surfaces become regions and boundaries."""

from idvrl_fem.mesh.formats.abaqus.cards import read_cards
from idvrl_fem.mesh.formats.abaqus.groups import raw_mesh
from idvrl_fem.mesh.formats.abaqus.model import Model
from idvrl_fem.mesh.raw import AXISYMMETRIC, RawMesh
from idvrl_fem.mesh.source import Source


def read(source: Source) -> RawMesh:
    raw = raw_mesh(Model(read_cards(source)))
    if b"written by meshio" in source.data[:200]:  # It calls every quadrilateral axisymmetric.
        raw.notes = [note for note in raw.notes if note != AXISYMMETRIC]
    return raw
