import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idvrl_fem import Heat, Target, box, read_mesh
from idvrl_fem.spaces.choose import make_space
from tests.helpers import ENGINES, LIBRARIES, SPACES_AND_DEGREES, graded, settings_for, simulator_of

MESHES = {
    "interval": lambda: graded(box(size=[3.0], points=9)),
    "plate": lambda: read_mesh("two_materials"),
    "solid": lambda: graded(box(size=[1.0, 2.0, 3.0], points=4)),
    "surface": lambda: read_mesh("dome"),
}


def space_on(mesh, space, degree=1):
    return make_space(mesh, "fd" if space == "fd" else "fem", space, degree)


def assert_same(first, second):
    assert abs(first - second).max() <= 1e-10 * abs(second).max()


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.slow
def test_the_engines_agree(name, degree, library):
    mesh = MESHES[name]()
    spaces = [space_on(mesh, engine, degree) for engine in (library, "skfem")]
    for form in ("mass", "stiffness", "derivative"):
        assert_same(*(space.assemble(form) for space in spaces))
    by_cell = np.random.default_rng(0).uniform(1, 2, len(mesh.cells))
    assert_same(*(space.assemble("stiffness", by_cell[space.quadrature.cells]) for space in spaces))
    for space in spaces:
        weights, values = space.quadrature.weights[:, None], space.quadrature.values
        assert_same(space.quadrature.mass(), space.mass)
        assert_same(values.T @ (space.gradient(0) * weights), space.assemble("derivative"))


@pytest.mark.firedrake
@pytest.mark.parametrize(
    ("name", "degree"), [("interval", 1), ("plate", 2), ("solid", 1), ("surface", 1)]
)
def test_boundary_mass_equals_firedrakes(name, degree):
    from idvrl_fem.spaces.firedrake_import import firedrake as fd

    space = space_on(MESHES[name](), "firedrake", degree)
    u, v = fd.TrialFunction(space.function_space), fd.TestFunction(space.function_space)
    assert_same(space.facet_quadrature(space.mesh.outer_facets).mass(), space.matrix(u * v * fd.ds))


@pytest.mark.parametrize(("name", "degree"), SPACES_AND_DEGREES)
@pytest.mark.parametrize("size", [[3.0], [2.0, 0.5], [1.0, 2.0, 3.0]])
def test_noise_factors_are_roots_of_the_mass_matrices(name, degree, size):
    mesh = box(size=size, points=4)
    space = space_on(mesh if name == "fd" else graded(mesh), name, degree)
    root, facets = space.noise_factor(), mesh.facets("xmin", "xmax")
    assert_same(root @ root.T, space.mass)
    assert space.mass.sum() == pytest.approx(np.prod(size))
    root = space.noise_factor(facets)
    assert_same(root @ root.T, space.facet_quadrature(facets).mass())


def test_linear_elements_need_one_normal_for_each_node_and_cell():
    mesh = read_mesh("disc")
    assert space_on(mesh, "skfem").noise_factor().shape[1] == len(mesh.points) + len(mesh.cells)


def test_finite_differences_have_the_textbook_stencils():
    space = space_on(box(size=[2.0, 2.0], points=5), "fd")
    row = (space.assemble("stiffness").toarray() / space.mass.diagonal()[:, None])[12].reshape(5, 5)
    np.testing.assert_allclose(row[1:4, 1:4] * 0.5**2, [[0, -1, 0], [-1, 4, -1], [0, -1, 0]])
    row = (space.assemble("derivative", axis=1).toarray() / space.mass.diagonal()[:, None])[12]
    np.testing.assert_allclose(row[11:14], [-1, 0, 1], atol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_probes_are_exact_for_quadratics_and_zero_outside(engine):
    space = space_on(read_mesh("l_shape"), engine, 2)
    points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    probe, inside = space.probe(points)
    np.testing.assert_array_equal(inside, points.min(axis=1) < 0.65)
    np.testing.assert_allclose(
        probe @ space.nodes.prod(axis=1), points.prod(axis=1) * inside, atol=1e-8
    )


def target_mass(mesh, **shape):
    simulator = simulator_of(
        mesh, Heat(), 1, 1, settings_for("skfem"), targets=[Target(value=0, **shape)]
    )
    return simulator.plant.cost.targets[0]


@settings(max_examples=25)
@given(st.integers(1, 3), st.integers(0, 10**6))
def test_a_box_that_cuts_cells_is_integrated_exactly(dimension, seed):
    lower, upper = np.sort(np.random.default_rng(seed).uniform(0, 2, (2, dimension)), axis=0)
    mesh = graded(box(size=[2.0] * dimension, points=4))
    target = target_mass(mesh, lower=lower, upper=upper)
    x = mesh.points[target.nodes, 0]
    exact = (upper[0] ** 3 - lower[0] ** 3) / 3 * np.prod((upper - lower)[1:])
    assert x @ target.mass @ x == pytest.approx(exact, rel=1e-9)


def test_curved_shapes_are_integrated_closely_on_a_coarse_mesh():
    plate, cube = box(size=[1.0, 1.0], points=6), box(size=[1.0] * 3, points=4)
    assert target_mass(plate, center=(0.5, 0.45), radius=0.05).mass.sum() == pytest.approx(
        np.pi * 0.05**2, rel=0.01
    )
    assert target_mass(cube, center=[0.5] * 3, radius=0.2).mass.sum() == pytest.approx(
        4 / 3 * np.pi * 0.008, rel=0.01
    )
    assert target_mass(plate, where="y < x^2").mass.sum() == pytest.approx(1 / 3, rel=0.005)
