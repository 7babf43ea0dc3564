"""Name a model's sets and surfaces, and hand it over as a mesh."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.faces import FACES, face_blocks, faces_of
from idvrl_fem.mesh.formats.abaqus.cards import Card
from idvrl_fem.mesh.formats.abaqus.model import Model
from idvrl_fem.mesh.formats.abaqus.sets import Scope
from idvrl_fem.mesh.formats.numbered import numbered_mesh
from idvrl_fem.mesh.raw import AXISYMMETRIC, SIDES, STRIDE, Block, RawMesh, merged, named_block
from idvrl_fem.runtime.arrays import Ints

_Key = tuple[str, str]


def raw_mesh(model: Model) -> RawMesh:
    element_sets, node_sets = model.element_sets, model.node_sets
    surfaces = {(scope.name, card.name().casefold()): card.name() for scope, card in model.surfaces}
    # Names that begin with an underscore are those of Abaqus/CAE's own helper sets.
    regions = _names({key: name for key, name in element_sets.spelled.items() if name[0] != "_"})
    boundaries = _names(node_sets.spelled | surfaces)
    node_groups = [
        (boundaries[key], members)
        for key, members in node_sets.members.items()
        # A part's set of geometry is both kinds of set. It yields its name to the assembly's.
        if key not in regions or boundaries[key] in (regions[key], node_sets.spelled[key])
    ]
    of_elements = []
    for owner, listed in model.surfaces:
        name = boundaries[owner.name, listed.name().casefold()]
        for scope, card in _united(model, owner, listed):
            if card.option("TYPE") == "NODE":
                node_groups += [(name, node_sets.find(scope, row[0])) for row in card.rows()]
            elif card.option("TYPE") in ("", "ELEMENT"):
                of_elements.append((name, _sides(model, scope, card)))

    numbers = np.array(list(model.nodes), dtype=int)
    raw = numbered_mesh(
        numbers,
        np.array(list(model.nodes.values())),
        [(part.kind, part.rows[:, 0], part.corners_first) for part in model.elements],
        {name: element_sets.members[key] for key, name in regions.items()},
        merged(node_groups),
    )
    cells = list(raw.blocks)
    for name, sides in of_elements:
        raw.blocks += _surface(model, cells, name, sides)
    raw.numbers = numbers % STRIDE
    raw.names += [boundaries[key] for key in surfaces]
    raw.notes += dict.fromkeys(model.notes)
    if any(part.is_axisymmetric for part in model.elements):
        raw.notes.append(AXISYMMETRIC)
    return raw


def _names(spelled: dict[_Key, str]) -> dict[_Key, str]:
    """A name that is used more than once gets its instance's in front."""
    uses = Counter(name for _, name in spelled)
    return {
        key: f"{key[0]}.{name}" if key[0] and uses[key[1]] > 1 else name
        for key, name in spelled.items()
    }


def _united(model: Model, scope: Scope, card: Card) -> list[tuple[Scope, Card]]:
    """The plain surfaces that this one is the union of. Other combinations give none."""
    if "COMBINE" not in card.options:
        return [(scope, card)]
    wanted = {word.casefold() for row in card.rows() for word in row}
    parts = [
        (owner, other)
        for owner, other in model.surfaces
        if (other.name() if owner is scope else f"{owner.name}.{other.name()}").casefold() in wanted
    ]
    is_plain = len(parts) >= len(wanted) and all("COMBINE" not in it.options for _, it in parts)
    return parts if is_plain and card.option("COMBINE") == "UNION" else []


def _sides(model: Model, scope: Scope, card: Card) -> dict[str, Ints]:
    """The elements for each label such as S2. With no label, all their free sides count."""
    sides = defaultdict(list)
    for elements, *label in card.rows():
        sides["".join(label[:1]).upper()].append(model.element_sets.find(scope, elements))
    return {label: np.concatenate(parts) for label, parts in sides.items()}


def _surface(
    model: Model, cells: list[Block], name: str, sides: dict[str, Ints]
) -> Iterable[Block]:
    highest = max((block.dimension for block in cells), default=0)
    for label, numbers in sides.items():
        for part, block in zip(model.elements, cells, strict=True):
            if not len(rows := np.flatnonzero(np.isin(part.rows[:, 0], numbers))):
                continue
            numbered = re.fullmatch(r"(S|E|END)(\d)", label)
            # In CalculiX, a shell's first two sides are its faces, and its edges follow.
            side = int(numbered[2]) - 2 * (part.is_shell and numbered[1] == "S") if numbered else 0
            if not label and block.dimension == highest and not part.is_shell:
                yield from face_blocks(_free_faces(block, rows, cells), name)
            elif 0 < side <= len(FACES[block.kind]) and (block.kind != "line" or "END" in label):
                face = FACES[block.kind][side - 1]
                yield named_block(SIDES[len(face)], block.nodes[rows][:, face], name)
            elif block.dimension < 3:
                block.groups[name] = np.union1d(block.groups.get(name, rows), rows)


def _free_faces(block: Block, rows: Ints, cells: list[Block]) -> Ints:
    every = faces_of([other for other in cells if other.dimension == block.dimension])[0]
    labels = simplices.label_rows(every)[0]
    own = faces_of([Block(block.kind, block.nodes[rows])])[0]
    return own[simplices.find_rows(own, every[np.bincount(labels)[labels] == 1]) >= 0]
