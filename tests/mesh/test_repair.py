import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idvrl_fem import InputError, box
from idvrl_fem.mesh.raw import Block, RawMesh
from idvrl_fem.mesh.repair import repair

SEEDS = st.integers(0, 2**32)
SIMPLEX = {1: "line", 2: "triangle", 3: "tetra"}
FAULTS = ["orphans", "soup", "flipped", "repeated", "collapsed", "shuffled", "far", "tiny"]


@settings(max_examples=120)
@given(st.integers(1, 3), st.sets(st.sampled_from(FAULTS)), SEEDS)
def test_harmless_faults_leave_the_same_mesh(dimension, faults, seed):
    rng, clean = np.random.default_rng(seed), box(size=[2.0, 1.0, 3.0][:dimension], points=3)
    points, cells, scale = clean.points, clean.cells.copy(), 1e-9 if "tiny" in faults else 1.0
    if "repeated" in faults:
        cells = np.vstack([cells, cells[:2, ::-1]])
    if "collapsed" in faults:
        cells = np.vstack([cells, cells[:1, [0, *range(dimension)]]])
    if "flipped" in faults:
        cells = rng.permuted(cells, axis=1)
    if "soup" in faults:
        points, cells = points[cells.ravel()], np.arange(cells.size).reshape(cells.shape)
        points = points + 1e-12 * rng.normal(size=points.shape)
    if "orphans" in faults:
        points = np.vstack([points, np.full((2, dimension), np.nan)])
    if "shuffled" in faults:
        order = rng.permutation(len(points))
        points, cells = points[order], np.argsort(order)[cells]
    points = scale * (points + 1e6 * ("far" in faults))
    mesh = repair(
        RawMesh(points, [Block(SIMPLEX[dimension], cells, {"all": np.arange(len(cells))})])
    )
    found, expected = mesh.describe(), clean.describe()
    assert (found["vertices"], found["cells"]) == (expected["vertices"], expected["cells"])
    assert found["regions"]["all"] == pytest.approx(
        expected["measure"] * scale**dimension, rel=1e-6
    )
    assert found["boundary_measure"] == pytest.approx(
        expected["boundary_measure"] * scale ** (dimension - 1), rel=1e-6
    )
    assert len(mesh.repairs) >= len(faults & {"orphans", "soup", "repeated", "collapsed"})


@settings(max_examples=40)
@given(SEEDS)
def test_split_hexahedra_conform_for_any_numbering(seed):
    grid, order = box(size=[1.0, 2.0, 3.0], points=3), np.random.default_rng(seed).permutation(27)
    hexahedra = np.arange(27).reshape(3, 3, 3)[:2, :2, :2].reshape(-1, 1) + np.array(
        [0, 9, 12, 3, 1, 10, 13, 4]
    )
    found = repair(
        RawMesh(grid.points[order], [Block("hexahedron", np.argsort(order)[hexahedra])])
    ).describe()
    assert (found["measure"], found["boundary_measure"]) == pytest.approx((6, 22))


@pytest.mark.parametrize("turn", range(4))
def test_a_concave_quadrilateral_is_split_inside(turn):
    dart = np.array([[0.0, 0], [2, 1], [0, 2], [1, 1]])
    assert (
        repair(RawMesh(dart, [Block("quad", np.roll([[0, 1, 2, 3]], turn))])).cell_measures.sum()
        == 1
    )


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (
            [[0, 0], [2, 0], [1, 1], [1, 0], [1, -1]],
            [[0, 1, 2], [0, 3, 4], [3, 1, 4]],
            "without sharing nodes",
        ),
        ([[0, 0], [2, 0], [1, 1], [1, 2]], [[0, 1, 2], [0, 1, 3]], "folded"),
        (
            [[0, 0], [1, 0], [0, 1], [1, 1], [0, -1]],
            [[0, 1, 2], [0, 1, 3], [0, 1, 4]],
            "3 cells share",
        ),
        (
            [[0, 0], [2, 0], [1, 1], [1, 0], [1, -1]],
            [[0, 1, 2], [0, 3, 4], [3, 1, 4], [0, 3, 1]],
            "crack",
        ),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "zero size"),
    ],
)
def test_harmful_faults_are_refused(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        repair(RawMesh(np.array(points, dtype=float), [Block("triangle", np.array(cells))]))


@settings(max_examples=300)
@given(
    st.sampled_from(
        [("line", 2), ("triangle", 3), ("quad", 4), ("tetra", 4), ("wedge", 6), ("hexahedron", 8)]
    ),
    SEEDS,
)
def test_random_cells_give_a_sound_mesh_or_a_refusal(cell, seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 3, (9, rng.integers(1, 4))).astype(float)
    skin = [
        Block(kind, rng.integers(0, 9, (2, size)), {"side": np.arange(2)})
        for kind, size in (("vertex", 1), ("line", 2))
    ]
    body = Block(
        cell[0], rng.integers(0, 9, (rng.integers(1, 5), cell[1])), {"first": np.arange(1)}
    )
    with contextlib.suppress(InputError):
        mesh = repair(RawMesh(points, [body, *skin]))
        assert mesh.cell_measures.min() > 0
        assert len(np.unique(mesh.cells)) == len(mesh.points)
