"""Nastran bulk data, in small, large and free fields. Properties become groups."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from idvrl_fem.mesh.formats.frames import Frame, from_cylindrical, from_spherical
from idvrl_fem.mesh.formats.includes import Includes
from idvrl_fem.mesh.raw import (
    AXISYMMETRIC,
    ENDS_EARLY,
    KINDS,
    Block,
    NodeNumbers,
    RawMesh,
    groups_by_number,
    rows_by_value,
    some,
)
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

# Patterns of cards, with their cell and the most nodes that follow the property.
_CELLS = (
    ("CROD|CBAR|CBEAM3?|CTUBE", "line", 2),
    ("CTRIA[3R]|CPLST[NS]3|CTRAX3", "triangle", 3),
    ("CTRIA[6X]|CPLST[NS]6|CTRAX6", "triangle", 6),
    ("CQUAD[4R]|CSHEAR|CPLST[NS]4|CQUADX4", "quad", 4),
    ("CQUAD8|CPLST[NS]8|CQUADX8", "quad", 8),
    ("CQUADX?", "quad", 9),
    ("CTETRA", "tetra", 10),
    ("CPYRAM?", "pyramid", 13),
    ("CPENTA", "wedge", 15),
    ("CHEXA", "hexahedron", 20),
)
_NO_CELLS = re.compile(r"C(ELAS|MASS|ONM|BUSH|DAMP|GAP|VISC|HBDY|WELD|FAST|ONROD)|RB(E|AR)|RROD")
_NOT_READ = re.compile(
    r"C(TRI|QUAD|TET|HEX|PEN|PYR|PLST|TRA|IHEX|AXIF|FLUID|BEND)|=|BEGIN|GRIDB|EGRID|GRIDG|SELOC"
)
_INCLUDE = re.compile(r"(?mi)^[ \t]*INCLUDE[ \t]+(?P<name>'[^']*'|\"[^\"]*\"|\S+)")
# The comments in which HyperMesh, ANSA and Patran name a property.
_NAMES = (
    r'\$HMNAME PROP\s+(?P<number>\d+)\s*"(?P<name>[^"\n]*)"',
    r"\$ANSA_NAME_COMMENT;(?P<number>\d+);P\w+;(?P<name>[^;\n]*);",
    r"Properties for region : (?P<name>.*)\nP\w+\*?[ ,]+(?P<number>\d+)",
)


def read(source: Source) -> RawMesh:
    text = Includes(source).expand(source.text, _INCLUDE)
    control, *bulk = re.split(r"(?mi)^[ \t]*BEGIN[ \t]+BULK[ \t]*(?:\$.*)?$", text, maxsplit=1)
    data, *closing = re.split(r"(?mi)^[ \t]*ENDDATA", bulk[0] if bulk else control, maxsplit=1)
    if bulk and not closing:
        raise InputError(f"ENDDATA is missing, so {ENDS_EARLY}")
    cards = defaultdict(list)
    for card, *fields in _cards(data):
        cards[card].append(fields + [""] * (22 - len(fields)))
    check_mesh_size(vertices=len(cards["GRID"]))
    numbers = np.array([int(fields[0]) for fields in cards["GRID"]], dtype=int)
    lookup = NodeNumbers(numbers)
    names = {
        int(match["number"]): match["name"].strip()
        for pattern in _NAMES
        for match in re.finditer(pattern, text)
    }
    raw = RawMesh(_points(cards), [], numbers)
    for card, rows in cards.items():
        if cell := next((cell for cell in _CELLS if re.fullmatch(cell[0], card)), None):
            _, kind, width = cell
            table = np.array([[int(word or 0) for word in row[1 : 2 + width]] for row in rows])
            nodes, corners = table[:, 1:], KINDS[kind][1]
            # Any node on an edge may be left out.
            nodes[:, corners:] = np.where(nodes[:, corners:], nodes[:, corners:], nodes[:, :1])
            nodes = nodes[:, :corners] if (nodes[:, corners:] == nodes[:, :1]).all() else nodes
            raw.blocks.append(Block(kind, lookup.rows(nodes), groups_by_number(table[:, 0], names)))
        elif _NOT_READ.match(card):
            raise InputError(f"the card '{card}' is not read, and may change the geometry")
    if not closing:
        raw.notes.append("the file has no ENDDATA: check that it was not cut short")
    if dropped := some(filter(_NO_CELLS.match, cards)):
        raw.notes.append(f"dropped the elements of type {dropped}, which are no cells")
    if any(re.match("CTRIAX|CTRAX|CQUADX", card) for card in cards):
        raw.notes.append(AXISYMMETRIC)
    if sets := some(fields[0] for card in ("SET1", "SET3") for fields in cards[card]):
        raw.notes.append(f"left out the sets {sets}: groups come from the properties")
    return raw


def _cards(text: str) -> Iterator[list[str]]:
    card: list[str] = []
    for line in re.sub(r"(?m)\$.*|^(#|//).*", "", text).upper().splitlines():
        if not line.strip():
            continue
        line = line.expandtabs(8)
        head, *free = (word.strip() for word in line.split(","))
        head = head if free else line[:8].strip()
        width = 16 if "*" in head else 8
        fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        if free:  # A line may run on, and otherwise its last field only points to the next line.
            fields = free if len(free) > len(fields) + 1 else (free + [""] * 8)[: len(fields)]
        if head and head[0] not in "+*":
            yield from [card] if card else []
            card = [head.rstrip("*_ ")]  # meshio marks quadratic cells with an underscore.
        card += fields if card else []
    yield from [card] if card else []


def _real(word: str) -> float:
    """An exponent needs no letter: 1.5-3 is 0.0015."""
    return float(re.sub(r"(?<=[\d.])D?(?=[+-])|D", "E", word.replace(" ", "")) or 0)


def _points(cards: dict[str, list[list[str]]]) -> Floats:
    default = next((fields[1] for fields in cards["GRDSET"]), "") or "0"
    points = np.array([[_real(word) for word in fields[2:5]] for fields in cards["GRID"]])
    systems = np.array([int(fields[1] or default) for fields in cards["GRID"]])
    defined = {int(fields[0]): (kind, fields) for kind in "RCS" for fields in cards["CORD2" + kind]}

    def placed(local: Floats, system: int, depth: int = 0) -> Floats:
        if system == 0:
            return local
        if system not in defined or depth > 50:
            raise InputError(f"the coordinate system {system} is not given by CORD2R, C or S cards")
        kind, fields = defined[system]
        corners = np.array([_real(word) for word in fields[2:11]]).reshape(3, 3)
        origin, on_z, towards_x = placed(corners, int(fields[1] or 0), depth + 1)
        if kind == "C":
            local = from_cylindrical(*local.T)
        elif kind == "S":
            local = from_spherical(local[:, 0], local[:, 2], 90 - local[:, 1])
        return Frame.along(origin, towards_x - origin, on_z - origin).place(local)

    for system, rows in rows_by_value(systems).items():
        points[rows] = placed(points[rows], system)
    return points
