"""Rates against exact solutions, on domains whose size is not 1."""

import numpy as np
import pytest

from idvrl_fem import Actuator, Dirichlet, Heat, Neumann, Periodic, Robin, Start, box, read_mesh
from tests.helpers import (
    ENGINES,
    SPACES,
    SPACES_AND_DEGREES,
    film,
    final,
    mesh_for,
    settings_for,
    simulator_of,
    slope,
)

MODE = "sin(pi * x / 2) * sin(pi * y / 3)"
DECAY = 0.7 * np.pi**2 * (1 / 4 + 1 / 9)


def decay_error(mesh, settings, steps, scheme):
    simulator = simulator_of(
        *(mesh, Heat(diffusivity=0.7), 0.2, 0.2 / steps, settings),
        scheme=scheme,
        boundaries=[Dirichlet(on="boundary")],
        start=Start(value=MODE),
    )
    # Between the nodes too, where P2 is not superconvergent.
    points = np.random.default_rng(0).uniform(0, [2, 3], (4000, 2))
    exact = np.exp(-0.2 * DECAY) * np.sin(np.pi * points / [2, 3]).prod(axis=1)
    return np.sqrt(np.mean((simulator.space.probe(points)[0] @ final(simulator) - exact) ** 2))


@pytest.mark.parametrize(("space", "degree"), SPACES_AND_DEGREES)
def test_rate_in_space(space, degree):
    cells = np.array([8, 16, 32])
    meshes = (mesh_for(space, [2.0, 3.0], count + 1) for count in cells)
    errors = [decay_error(it, settings_for(space, degree=degree), 200, "midpoint") for it in meshes]
    assert slope(1 / cells, errors) == pytest.approx(degree + 1, abs=0.1)
    assert errors[-1] < (2e-3, 2e-5)[degree - 1]


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("midpoint", 2)])
def test_rate_in_time(space, scheme, order):
    steps, errors = np.array([8, 16, 32]), []
    for count in steps:
        simulator = simulator_of(
            *(
                mesh_for(space, [2.0], 2001),
                Heat(diffusivity=0.7),
                0.5,
                0.5 / count,
                settings_for(space),
            ),
            scheme=scheme,
            boundaries=[Dirichlet(on="boundary")],
            start=Start(value="sin(pi * x / 2)"),
        )
        x = simulator.space.nodes[:, 0]
        errors.append(
            np.abs(final(simulator) - np.exp(-0.35 * np.pi**2 / 4) * np.sin(np.pi * x / 2)).max()
        )
    assert slope(1 / steps, errors) == pytest.approx(order, abs=0.1)
    assert errors[-1] < (6e-3, 3e-5)[order - 1]


@pytest.mark.parametrize("space", SPACES)
def test_dirichlet_neumann_and_robin_give_the_exact_steady_state(space):
    boundaries = [
        Dirichlet(on="xmin", value="1 + 3 * y"),
        Robin(on="xmax", transfer=4.0, ambient="5 + 3 * y + 0.25"),
        Neumann(on="ymin", flux=-1.5),
        Neumann(on="ymax", flux=1.5),
    ]
    simulator = simulator_of(
        *(mesh_for(space, [2.0, 1.0], 6), Heat(diffusivity=0.5), 3e6, 1e6, settings_for(space)),
        boundaries=boundaries,
    )
    np.testing.assert_allclose(final(simulator), 1 + simulator.space.nodes @ [2, 3], rtol=1e-9)


@pytest.mark.parametrize(("space", "degree"), SPACES_AND_DEGREES)
def test_periodic_in_two_directions(space, degree):
    simulator = simulator_of(
        *(
            box(size=[2.0, 2.0], points=41),
            Heat(diffusivity=0.1),
            0.5,
            0.02,
            settings_for(space, degree=degree),
        ),
        scheme="midpoint",
        boundaries=[Periodic(axes=["x", "y"])],
        start=Start(value="sin(pi * (x - y) + 1)"),
    )
    x, y = simulator.space.nodes.T
    np.testing.assert_allclose(
        final(simulator), np.exp(-0.1 * np.pi**2) * np.sin(np.pi * (x - y) + 1), atol=3e-3
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_two_materials_carry_one_flux(engine):
    equation = Heat(
        conductivity={"steel": 1.0, "copper": 3.0}, capacity={"steel": 2.0, "default": 5.0}
    )
    boundaries = [Dirichlet(on="left", value=0.0), Dirichlet(on="right", value=4.0)]
    simulator = simulator_of(
        read_mesh("two_materials"), equation, 2e6, 1e6, settings_for(engine), boundaries=boundaries
    )
    x = simulator.space.nodes[:, 0]
    np.testing.assert_allclose(final(simulator), np.interp(x, [0, 0.1, 0.2], [0, 3, 4]), atol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_spherical_harmonic_decays_at_its_rate(engine):
    simulator = simulator_of(
        *(read_mesh("dome"), Heat(), 0.5, 0.02, settings_for(engine)),
        scheme="midpoint",
        boundaries=[Dirichlet(on="rim")],
        start=Start(value="z"),
    )
    np.testing.assert_allclose(
        final(simulator), np.exp(-1) * simulator.space.nodes[:, 2], atol=2e-3
    )


@pytest.mark.parametrize(("space", "degree"), SPACES_AND_DEGREES)
@pytest.mark.parametrize("size", [[2.0, 3.0], [2.0, 3.0, 0.5]])
def test_boundary_actuators_deliver_their_flux_and_no_more(space, degree, size):
    actuators = [Actuator(boundary="xmin"), Actuator(boundary=["ymax", "xmin"])]
    simulator = simulator_of(
        mesh_for(space, size, 4),
        Heat(),
        0.5,
        0.1,
        settings_for(space, degree=degree),
        actuators=actuators,
    )
    left, top = np.prod(size) / 2, np.prod(size) / 3
    np.testing.assert_allclose(simulator.gram, [[left, left], [left, left + top]])
    heat = (simulator.space.mass @ film(simulator, control=[2.0, 5.0])[-1, 0]).sum()
    assert heat == pytest.approx(0.5 * (2 * left + 5 * (left + top)))


def test_a_region_actuator_heats_its_region():
    actuators = [Actuator(region="steel")]
    simulator = simulator_of(
        read_mesh("two_materials"), Heat(), 1, 1, settings_for("skfem"), actuators=actuators
    )
    space, (profile,) = simulator.space, simulator.plant.display.profiles
    assert profile @ space.mass @ space.nodes == pytest.approx([0.01 * 0.05, 0.01 * 0.05])


@pytest.mark.parametrize("heating", [3.0, "6 * t", "u + 1", {"steel": "u + 1", "copper": "1 + u"}])
def test_sources(heating):
    simulator = simulator_of(
        read_mesh("two_materials"),
        Heat(heating=heating),
        1,
        0.01,
        settings_for("skfem"),
        scheme="midpoint",
    )
    assert bool(simulator.plant.dynamics.terms) == ("u" in str(heating))
    np.testing.assert_allclose(final(simulator), np.e - 1 if "u" in str(heating) else 3, rtol=1e-4)
