"""Types of element, and their data lines."""

import re
from typing import NamedTuple

import numpy as np

from idvrl_fem.mesh.formats.numbers import Rows, parse_numbers, whole
from idvrl_fem.mesh.raw import ENDS_EARLY, KINDS
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_LINES = {2: "line", 3: "line"}
_SHELL = r"(?:STRI|D?S)(\d)"
# Patterns of names that capture the number of nodes, and the cell for each number.
_FAMILIES = (
    (r"(?:(?:D?C|AC|DCC|EM?C|FC?|QC?|COH|GK)3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|(?:D?C|DCC|AC|CG|COH|GK)AX|(?:DC|AC|DCC|EMC|COH)2D|GKP[SE])(\d)", _SHEETS),
    (r"(?:M3D|R3D|SFM3D|F3D|ASI3D)(\d)", _SHEETS),
    (_SHELL, _SHEETS),
    (r"(?:T[23]D|(?:DC|AC|DCC)1D|R2D|RB[23]D|RAX|F2D|FAX|ASI2D)(\d)", _LINES),
)
# These capture the order. Only the second has a node in the middle.
_BEAM = re.compile(r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|(?:SF)?MG?AX)([123])")
_NO_CELLS = re.compile(
    r"MASS|ROTARYI|SPRING|DASHPOT|CONN|HEATCAP|DCOUP|D?GAP|JOINT|IT[ST]|ISL|IRS|CIN|ACIN|FLINK"
    r"|FRAME|PSI|PC3D|PD3D|DRAG|D$"
)


class Elements(NamedTuple):
    """`rows` hold each element's number, and then its nodes in the file's order."""

    type_name: str
    kind: str
    rows: Ints

    @property
    def is_shell(self) -> bool:
        return bool(re.match(_SHELL, self.type_name))

    @property
    def is_axisymmetric(self) -> bool:
        return "AX" in self.type_name

    @property
    def corners_first(self) -> Ints:
        nodes = self.rows[:, 1:]
        return nodes[:, [0, 2, 1]] if self.kind == "line" and nodes.shape[1] == 3 else nodes


def read_elements(type_name: str, body: str, notes: list[str]) -> Elements | None:
    """None for springs, masses and the like."""
    if _NO_CELLS.match(type_name):
        notes.append(f"dropped the elements of type {type_name}, which are no cells")
        return None
    lines = [line for line in body.replace(",", " ").splitlines() if line.strip()]
    if not (cell := _cell_type(type_name)):
        if Rows(lines).lengths.max(initial=0) > 3:
            raise InputError(
                f"the element type '{type_name}' is not read. Use continuum or shell elements"
            )
        notes.append(f"dropped the elements of the unknown type {type_name}, of one or two nodes")
        return None
    kind, count = cell
    starts, position, has_surplus = [], 0, False
    lacking = 0  # An element may go on in the next line.
    for length in map(len, map(str.split, lines)):
        if lacking <= 0:
            starts.append(position)
            lacking = count + 1
        position, lacking = position + length, lacking - length
        has_surplus |= lacking < 0
    if lacking > 0:
        raise InputError(f"an element lacks nodes, or {ENDS_EARLY}")
    if has_surplus and kind != "line":  # A beam's extra node only turns its cross section.
        notes.append(f"took only the first {count} nodes of {type_name} elements that list more")
    values = whole(parse_numbers(" ".join(lines)))
    rows = values[np.array(starts, dtype=int)[:, None] + np.arange(count + 1)]
    if kind != "line":  # Any node but a corner may be left out.
        rest = rows[:, 1 + KINDS[kind][1] :]
        rest[:] = np.where(rest, rest, rows[:, 1:2])
    return Elements(type_name, kind, rows)


def _cell_type(name: str) -> tuple[str, int] | None:
    if beam := _BEAM.match(name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    return None
