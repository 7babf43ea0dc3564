from pathlib import Path

import numpy as np
import pytest

from idvrl_fem import InputError, read_mesh
from tests.helpers import assert_mesh

PLATE = """*Heading
** A comment, with commas
*Part, name=Plate
*node
 10, 0., 0.
 20, 1., 0.
 30, 2., 0.
 40, 0., 1.
 50, 1., 1.
 60, 2., 1.
*Element, type=DC2D4, elset=Steel
1, 10, 20,
   50, 40
*ELEMENT, TYPE=dc2d3
2, 20, 30, 60
3, 20, 60, 50
*Elset, elset="Copper, half", generate
2, 3, 1
*Elset, elset=_side, internal
2,
*End Part
*Assembly, name=A
*Instance, name=Plate-1, part=Plate
*End Instance
*Nset, nset=Left, instance=Plate-1
10, 40
*Surface, type=ELEMENT, name=Right
Plate-1._side, S2
*End Assembly
"""
NODES = "*Node\n1, 0, 0\n2, 3, 0\n3, 3, 1\n4, 0, 1\n"
CELL = "*Element, type=CPS4, elset=all\n1, 1, 2, 3, 4\n"


def deck(text):
    Path("deck.inp").write_text(text)
    return "deck.inp"


def in_assembly(text):
    return deck(PLATE.replace("*End Assembly", text + "\n*End Assembly"))


def test_sets_and_surfaces():
    regions, boundaries = {"Steel": 1, "Copper, half": 1}, {"Left": 1, "Right": 1}
    assert_mesh(deck(PLATE), 2, 2, 6, regions=regions, boundaries=boundaries)


@pytest.mark.parametrize(
    ("cards", "measure"),
    [
        ("*Surface, name=it, type=node\nLeft, 1.", 1),
        ("*Surface, name=it, type=node\nPlate-1.10\nPlate-1.20\nPlate-1.30", 2),
        ("*Surface, name=it\nPlate-1.Steel,", 3),
        ("*Nset, nset=it, instance=Plate-1\n20, 50", 1),
        ("*Nset, nset=it, elset=Plate-1.Steel", 3),
        ("*Nset, nset=it, instance=Plate-1, generate\n10, 60, 10", 6),
        ("*Surface, name=it, combine=union\nRight, top\n*Surface, name=top\nPlate-1.1, S3", 2),
    ],
)
def test_every_kind_of_set_that_marks_sides(cards, measure):
    assert read_mesh(in_assembly(cards)).describe()["boundaries"]["it"] == pytest.approx(measure)


def test_a_part_and_the_assembly_keep_their_own_sets():
    text = PLATE.replace("*End Part", "*Nset, nset=left\n30, 60\n*End Part")
    mesh = read_mesh(deck(text))
    assert mesh.points[mesh.facets("Left"), 0].tolist() == [[0, 0]]
    assert mesh.points[mesh.facets("Plate-1.left"), 0].tolist() == [[2, 2]]


def test_instances_are_shifted_and_then_turned():
    path = in_assembly(
        "*Instance, name=Second, part=plate\n0, -1, 0\n0, 0, 0, 0, 0, 1, 180\n*End Instance\n"
        "*Node\n10, 9, 9\n*Nset, nset=RP\n10\n*Element, type=MASS, elset=lump\n1, 10"
    )
    found = assert_mesh(path, 2, 4, 10)
    assert (found["lower"], found["upper"]) == (pytest.approx([-2, 0]), pytest.approx([2, 1]))
    assert found["regions"]["Second.Steel"] == found["regions"]["Plate-1.Steel"] == pytest.approx(1)
    assert all(word in " ".join(found["repairs"]) for word in ("MASS", "'RP'", "'lump'"))


@pytest.mark.parametrize(
    ("nodes", "corner"),
    [
        ("*System\n5, 6, 0\n" + NODES, [8, 7]),
        ("*System\n5, 6, 0, 5, 9, 0\n" + NODES, [4, 9]),
        ("*System\n0, 0, 0, 1, 0, 0\n0, -4, 0\n" + NODES, [3, -1]),
        ("*System\n5, 6, 0\n*System\n" + NODES, [3, 1]),
        (NODES + "*Node, system=C\n3, 4, 30", [2 * 3**0.5, 2]),
    ],
)
def test_local_systems(nodes, corner):
    assert read_mesh(deck(nodes + "\n" + CELL)).points[2] == pytest.approx(corner)


def test_spherical_nodes():
    text = "*Node, system=S\n1, 0\n2, 2\n3, 2, 90\n4, 3, 17, 90\n*Element, type=C3D4\n1, 1, 2, 3, 4"
    assert_mesh(deck(text), 3, 2)


def test_generated_nodes_and_elements():
    text = (
        "*Node\n1, 0, 0\n4, 6, 0\n21, 0, 1\n24, 6, 1\n*Ngen, nset=low\n1, 4\n*Ngen\n21, 24\n"
        + "".join(f"{k}, {k + 20}, 10\n" for k in range(1, 5))
        + "*Element, type=CPE4R\n1, 1, 2, 12, 11\n*Elgen, elset=all\n1, 3, 1, 1, 2, 10, 10\n"
        "*Elset, elset=last\n13"
    )
    assert_mesh(deck(text), 2, 6, 14, regions={"all": 6, "last": 1}, boundaries={"low": 6})


@pytest.mark.parametrize(
    ("name", "rows"), [("B32", "1, 1, 2, 3"), ("DC1D3", "1, 1, 2, 3"), ("B31", "1, 1, 3, 2")]
)
def test_the_middle_node_of_a_line_stands_second(name, rows):
    assert_mesh(deck(f"*Node\n1, 0\n2, 1\n3, 2\n*Element, type={name}\n{rows}"), 1, 2)


def test_shell_faces_and_edges():
    surfaces = "*Surface, name=face\nall, SPOS\n*Surface, name=a\nall, E1\n*Surface, name=c\n1, S4"
    path = deck(NODES + CELL.replace("CPS4", "S4R") + surfaces)
    assert_mesh(path, 2, 3, regions={"all": 3, "face": 3}, boundaries={"a": 3, "c": 1})


def test_axisymmetric_elements_get_a_note():
    assert "axisymmetric" in read_mesh(deck(NODES + CELL.replace("CPS4", "DCAX4"))).repairs[0]


@pytest.mark.parametrize(
    "card",
    [
        "NFILL",
        "NCOPY",
        "NMAP",
        "ELCOPY",
        "IMPERFECTION",
        "SYMMETRIC MODEL GENERATION",
        "NGEN, LINE=C",
    ],
)
def test_other_keywords_that_change_the_geometry_are_refused_by_name(card):
    with pytest.raises(InputError, match=card.partition(",")[0]):
        read_mesh(deck(f"{NODES}{CELL}*{card.lower()}\n1, 2"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (NODES + CELL + "*Element, type=U7\n2, 1, 2, 3", "U7"),
        (NODES.replace("3, 1", "<width>, 1") + CELL, "PARAMETER"),
        (NODES + CELL[:-4], "lacks nodes"),
        (NODES + CELL + "*Elgen\n1, 100000, 1, 1, 100000, 1, 1", "GB of memory"),
        (PLATE.replace("2, 20, 30, 60", "2, 20, 31, 60"), "node 31,"),
        (PLATE[:200], "ends early"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(deck(text))


def test_includes_are_followed_within_the_folder():
    Path("job/parts").mkdir(parents=True)
    Path("job/parts/Nodes.txt").write_text(NODES.removeprefix("*Node\n"))
    Path("job/parts/mesh.inp").write_text("*Node, input=PARTS\\nodes.txt\n*include,input=cell.inp")
    Path("job/parts/cell.inp").write_bytes(CELL.encode("utf-16"))
    Path("job/main.inp").write_text('** *Include, input=none\n*Include, input="parts/mesh.inp"\n')
    assert np.ptp(read_mesh("job/main.inp").points, axis=0).tolist() == [3, 1]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("../nodes.inp", "outside"),
        ("{folder}/nodes.inp", "outside"),
        ("link.inp", "outside"),
        ("absent.inp", "missing"),
        ("main.inp", "includes itself"),
    ],
)
def test_other_includes_are_refused(name, cause):
    Path("job").mkdir()
    Path("nodes.inp").write_text(NODES)
    Path("job/link.inp").symlink_to("../nodes.inp")
    Path("job/main.inp").write_text(f"*Include, input={name.format(folder=Path.cwd())}\n{CELL}")
    with pytest.raises(InputError, match=cause):
        read_mesh("job/main.inp")
