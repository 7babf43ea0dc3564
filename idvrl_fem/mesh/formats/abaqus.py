"""Abaqus input files: element sets become regions, and node sets and surfaces boundaries.

meshio is not used here: it lacks the heat-transfer and many plane elements, and surfaces.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.errors import InputError, unknown_name
from idvrl_fem.limits import MAX_CELLS, check_mesh_size
from idvrl_fem.mesh.formats.cursor import parse_numbers
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, NodeNumbers, RawMesh
from idvrl_fem.mesh.split import FACES

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# Patterns of element names that capture the number of nodes, and the cell for each number.
_FAMILIES = (
    (r"(?:D?C|AC|DCC)3D(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|D?CAX|[DA]C2D|M3D|R3D|SFM3D|STRI|D?S)(\d)", _SHEETS),
    (r"(?:T[23]D|DC1D|R2D)(\d)", {2: "line", 3: "line"}),
)
_BEAM = re.compile(r"B[23]([123])")
_NO_CELLS = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "HEATCAP")


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str


class _Sets(dict[str, Ints]):
    """Sets by name. Abaqus ignores case, and puts an instance's name before a dot."""

    def spelling(self, name: str) -> str:
        wanted = (name.casefold(), name.rpartition(".")[2].casefold())
        return next((known for known in self if known.casefold() in wanted), name)

    def add(self, name: str, members: Ints) -> None:
        name = self.spelling(name)
        self[name] = np.concatenate([self.get(name, members[:0]), members])

    def members(self, word: str) -> Ints:
        if word.rpartition(".")[2].isdigit():
            return np.array([int(word.rpartition(".")[2])])
        if self.spelling(word) not in self:
            raise InputError(unknown_name("set", word, self))
        return self[self.spelling(word)]

    def add_card(self, name: str, card: _Card) -> None:
        for words in map(_words, card.body.splitlines()):
            if words and "generate" in card.options:
                first, last, step = (*map(int, words), 1)[:3]
                if step < 1 or (last - first) // step > MAX_CELLS:
                    raise InputError(f"set '{name}' generates an impossible range: {words}")
                self.add(name, np.arange(first, last + 1, step))
        if "generate" not in card.options and (words := _words(card.body)):
            self.add(name, np.concatenate([self.members(word) for word in words]))


def read(text: str) -> RawMesh:
    cards = list(_cards(text))
    _check_single_part(cards)
    tables, elements, node_sets, element_sets = [], [], _Sets(), _Sets()
    for card in cards:
        members = None
        if card.keyword == "node":
            check_mesh_size(vertices=card.body.count("\n"))
            tables.append(_node_table(card.body))
            members = tables[-1][:, 0].astype(int)
        elif card.keyword == "element" and (cell := _cell_type(card.options.get("type", ""))):
            values = parse_numbers(card.body.replace(",", " ")).astype(int)
            if len(values) % (cell[1] + 1):
                raise InputError(f"an element lacks nodes, or {ENDS_EARLY}")
            elements.append((cell[0], values.reshape(-1, cell[1] + 1)))
            members = elements[-1][1][:, 0]
        for option, sets in (("nset", node_sets), ("elset", element_sets)):
            if card.keyword == option:
                sets.add_card(card.options[option], card)
            elif members is not None and option in card.options:
                sets.add(card.options[option], members)

    table = np.concatenate([np.empty((0, 4)), *tables])
    numbers = table[:, 0].astype(int)
    lookup = NodeNumbers(numbers)
    blocks = []
    for kind, rows in elements:
        groups: dict[str, Ints] = {
            name: np.flatnonzero(np.isin(rows[:, 0], members))
            for name, members in element_sets.items()
            if not name.startswith("_")  # Abaqus/CAE's own helper sets.
        }
        blocks.append(Block(kind, lookup.rows(rows[:, 1:]), groups))
        blocks += _surface_faces(cards, element_sets, rows[:, 0], blocks[-1])
    node_groups = {
        name: lookup.rows(np.intersect1d(members, numbers)) for name, members in node_sets.items()
    }
    return RawMesh(table[:, 1:], blocks, numbers, node_groups)


def _words(text: str) -> list[str]:
    return [word for part in re.split(r"[,\n]", text) if (word := part.strip().strip('"'))]


def _cards(text: str) -> Iterator[_Card]:
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    for chunk in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        header, _, body = chunk.partition("\n")
        while header.rstrip().endswith(",") and "=" in body.partition("\n")[0]:
            more, _, body = body.partition("\n")
            header += more
        keyword, *parts = _words(header) or [""]
        pairs = (part.partition("=") for part in parts)
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(keyword.lower(), options, body)


def _check_single_part(cards: list[_Card]) -> None:
    if any(card.keyword == "include" or "input" in card.options for card in cards):
        raise InputError("*INCLUDE and INPUT= are not followed. Export the mesh as one file")
    instances = [card for card in cards if card.keyword == "instance"]
    if len(instances) > 1 or any(card.body.strip() for card in instances):
        raise InputError(
            "assemblies with several or moved instances are not read. Export without parts and "
            "assemblies (in Abaqus/CAE: Model, Edit Attributes)"
        )


def _node_table(body: str) -> Floats:
    lines = [line.rstrip(", \t").split(",")[:4] for line in body.splitlines() if line.strip()]
    padded = (word.strip() or "0" for words in lines for word in (*words, "", "", "")[:4])
    return parse_numbers(" ".join(padded)).reshape(len(lines), 4)


def _cell_type(name: str) -> tuple[str, int] | None:
    name = name.upper()
    if name.startswith(_NO_CELLS):
        return None
    if beam := _BEAM.match(name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    raise InputError(f"the element type '{name}' is not read. Use continuum or shell elements")


def _surface_faces(cards: list[_Card], sets: _Sets, numbers: Ints, block: Block) -> list[Block]:
    """The faces of `block` that lines such as `Set-1, S2` put into named surfaces."""
    faces = []
    for card in cards:
        if card.keyword != "surface" or card.options.get("type", "element").lower() != "element":
            continue
        for words in map(_words, card.body.splitlines()):
            sides = dict(enumerate(FACES.get(block.kind, ()), start=1))
            side = re.fullmatch(r"[SE](\d)", words[1].upper()) if len(words) > 1 else None
            if side and (face := sides.get(int(side[1]))):
                nodes = block.nodes[np.isin(numbers, sets.members(words[0]))][:, face]
                kind = {2: "line", 3: "triangle", 4: "quad"}[len(face)]
                faces.append(Block(kind, nodes, {card.options["name"]: np.arange(len(nodes))}))
    return faces
