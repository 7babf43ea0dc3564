"""Carry out the keywords that make nodes, elements and sets."""

from collections.abc import Iterator

import numpy as np

from idvrl_fem.mesh.formats.abaqus.cards import Card
from idvrl_fem.mesh.formats.abaqus.elements import Elements, read_elements
from idvrl_fem.mesh.formats.abaqus.sets import Scope, Sets
from idvrl_fem.mesh.formats.frames import Frame, from_cylindrical, from_spherical
from idvrl_fem.mesh.formats.numbers import whole
from idvrl_fem.mesh.raw import ENDS_EARLY, STRIDE
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.limits import check_mesh_size

# What may change the geometry and is not carried out: keywords, and options of other keywords.
_REFUSED = ["NFILL", "NCOPY", "NMAP", "ELCOPY", "ADJUST", "IMPORT", "IMPERFECTION", "INCLUDE"]
_REFUSED += ["SYMMETRIC MODEL GENERATION", "PARAMETER SHAPE VARIATION", "MANIFEST"]
_REFUSED_OPTIONS = {
    "ELEMENT": ("OFFSET", "SOLIDELEMENTNUMBERING", "FILE"),
    "INSTANCE": ("INSTANCE", "LIBRARY"),
    "SURFACE": ("CROP",),
}
_LOCAL_COORDINATES = {"C": from_cylindrical, "S": from_spherical}
_MAX_INSTANCES = 10_000


def _refuse(what: str) -> InputError:
    return InputError(
        f"*{what} may change the geometry, and is not read. Export the mesh with all its nodes "
        "and elements written out"
    )


class Model:
    """Numbers carry their instance's offset. A node that is defined again takes the later place."""

    def __init__(self, cards: list[Card]) -> None:
        self.scopes = {"": Scope("", 0)}
        self.node_sets, self.element_sets = Sets(self.scopes), Sets(self.scopes)
        self.nodes: dict[int, list[float]] = {}
        self.elements: list[Elements] = []
        self.surfaces: list[tuple[Scope, Card]] = []
        self.notes: list[str] = []
        for card in cards:
            _check(card)
        self._system = self._placement = Frame()
        self._cell_count = 0
        for scope, placement, own in list(self._split(cards)):
            self._system, self._placement = Frame(), placement
            for card in own:
                self._carry_out(scope, card)

    def _split(self, cards: list[Card]) -> Iterator[tuple[Scope, Frame, list[Card]]]:
        """The cards of each instance, with those of its part in front, and then the others."""
        parts: dict[str, list[Card]] = {}
        instances: list[list[Card]] = []
        others: list[Card] = []
        current = others
        for card in cards:
            if card.keyword == "PART":
                current = parts[card.name()] = []
            elif card.keyword == "INSTANCE":
                instances.append(current := [card])
            elif card.keyword in ("ENDPART", "ENDINSTANCE"):
                current = others
            else:
                current.append(card)
        if current is not others:
            raise InputError(f"a part or an instance is never closed, so {ENDS_EARLY}")
        instances = instances or [[Card("", {"NAME": name, "PART": name}, "")] for name in parts]
        if len(instances) > _MAX_INSTANCES:
            raise InputError(f"there are more than {_MAX_INSTANCES:,} instances")
        folded = {name.casefold(): own for name, own in parts.items()}
        for head, *own in instances:
            if head.name("PART").casefold() not in folded:
                raise InputError(unknown_name("part", head.name("PART"), parts))
            if head.name().casefold() in self.scopes:
                raise InputError(f"two instances are called '{head.name()}'")
            scope = Scope(head.name(), STRIDE * len(self.scopes))
            self.scopes[scope.name.casefold()] = scope
            yield scope, _placement(head), folded[head.name("PART").casefold()] + own
        yield self.scopes[""], Frame(), others

    def _carry_out(self, scope: Scope, card: Card) -> None:
        if card.keyword == "SYSTEM":
            self._system = _system(card)
        elif card.keyword == "MODELCHANGE":
            self.notes.append("read the mesh as it is before any *MODEL CHANGE")
        elif card.keyword == "SURFACE":
            self.surfaces.append((scope, card))
        elif card.keyword == "NSET":
            if element_set := card.options.get("ELSET"):
                members = self._nodes_of(self.element_sets.find(scope, element_set))
            else:
                members = self.node_sets.listed(scope, card)
            self.node_sets.add(scope, card.name("NSET"), members)
        elif card.keyword == "ELSET":
            self.element_sets.add(scope, card.name("ELSET"), self.element_sets.listed(scope, card))
        elif make := {"NODE": self._node, "NGEN": self._ngen}.get(card.keyword):
            made = make(scope, card)
            if card.options.get("NSET"):
                self.node_sets.add(scope, card.options["NSET"], made)
        elif make := {"ELEMENT": self._element, "ELGEN": self._elgen}.get(card.keyword):
            made = make(scope, card)
            if card.options.get("ELSET"):
                self.element_sets.add(scope, card.options["ELSET"], made)

    def _add_nodes(self, numbers: Ints, points: Floats) -> Ints:
        self.nodes.update(zip(numbers.tolist(), points.tolist(), strict=True))
        return numbers

    def _node(self, scope: Scope, card: Card) -> Ints:
        check_mesh_size(vertices=len(self.nodes) + card.body.count("\n"))
        table = card.table(4)
        points = table[:, 1:]
        if convert := _LOCAL_COORDINATES.get(card.option("SYSTEM")):
            points = convert(*points.T)
        points = self._placement.place(self._system.place(points))
        return self._add_nodes(scope.offset + whole(table[:, 0]), points)

    def _ngen(self, scope: Scope, card: Card) -> Ints:
        made = [np.empty(0, dtype=int)]
        for first, last, step in whole(card.table(3)).tolist():
            count, rest = divmod(last - first, step or 1)
            ends = [self.nodes.get(scope.offset + end) for end in (first, last)]
            if count < 1 or rest or None in ends:
                raise InputError(f"*NGEN finds no line of nodes from {first} to {last}")
            check_mesh_size(vertices=len(self.nodes) + count)
            numbers = scope.offset + first + (step or 1) * np.arange(count + 1)
            made.append(
                self._add_nodes(
                    numbers, np.linspace(np.array(ends[0]), np.array(ends[1]), count + 1)
                )
            )
        return np.concatenate(made)

    def _add_elements(self, elements: Elements) -> Ints:
        self._cell_count += len(elements.rows)
        check_mesh_size(cells=self._cell_count)
        self.elements.append(elements)
        return elements.rows[:, 0]

    def _element(self, scope: Scope, card: Card) -> Ints:
        elements = read_elements(card.name("TYPE").upper(), card.body, self.notes)
        if elements is None:
            return np.empty(0, dtype=int)
        return self._add_elements(elements._replace(rows=scope.offset + elements.rows))

    def _elgen(self, scope: Scope, card: Card) -> Ints:
        """A line gives the master, then for three directions a count and two increments."""
        made = [np.empty(0, dtype=int)]
        for master, *directions in whole(card.table(10)).tolist():
            found = [part for part in self.elements if scope.offset + master in part.rows[:, 0]]
            if not found:
                raise InputError(f"*ELGEN copies element {master}, which is no cell of the file")
            rows = found[0].rows[found[0].rows[:, 0] == scope.offset + master]
            for count, node_step, element_step in np.reshape(directions, (3, 3)).tolist():
                check_mesh_size(cells=self._cell_count + len(rows) * count)
                steps = np.array([element_step or 1] + [node_step or 1] * (rows.shape[1] - 1))
                rows = (rows + np.arange(max(count, 1))[:, None, None] * steps).reshape(
                    -1, len(steps)
                )
            self._add_elements(found[0]._replace(rows=rows[1:]))
            made.append(rows[:, 0])
        return np.concatenate(made)

    def _nodes_of(self, numbers: Ints) -> Ints:
        parts = [part.rows[np.isin(part.rows[:, 0], numbers), 1:].ravel() for part in self.elements]
        return np.concatenate([numbers[:0], *parts])


def _check(card: Card) -> None:
    for keyword in _REFUSED:
        if card.keyword == keyword.replace(" ", ""):
            raise _refuse(keyword)
    for option in set(_REFUSED_OPTIONS.get(card.keyword, ())) & set(card.options):
        raise _refuse(f"{card.keyword} with {option}")
    if card.keyword == "NODE" and card.option("SYSTEM") not in ("", "R", *_LOCAL_COORDINATES):
        raise _refuse(f"NODE with SYSTEM={card.option('SYSTEM')}")
    if card.keyword == "NGEN" and card.option("LINE") not in ("", "L"):
        raise _refuse(f"NGEN with LINE={card.option('LINE')}")


def _system(card: Card) -> Frame:
    """The origin, perhaps a point on the x axis, and perhaps one more in the x-y plane."""
    rows = card.rows()
    if not rows:
        return Frame()
    table = card.table(6)
    origin, x = table[0, :3], table[0, 3:] - table[0, :3]
    if card.body.strip().partition("\n")[0].rstrip(", \t").count(",") < 3:
        return Frame(origin)
    z = np.cross(x, table[1, :3] - origin) if len(rows) > 1 else np.array([0.0, 0.0, 1.0])
    return Frame.along(origin, x, z)


def _placement(instance: Card) -> Frame:
    """A line of three numbers shifts, and one of seven turns about an axis."""
    frame = Frame()
    for row, values in zip(instance.rows(), instance.table(7), strict=True):
        if len(row) > 3:
            frame = frame.turned(values[:3], values[3:6], values[6])
        else:
            frame = Frame(frame.origin + values[:3], frame.axes)
    return frame
