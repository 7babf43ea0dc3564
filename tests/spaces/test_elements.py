"""Built-in problems on degree 3, discontinuous elements, and a file's own cells."""

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem import Dirichlet, Heat, Start, box
from tests.discretize.test_convergence import decay_error
from tests.helpers import LIBRARIES, QUIET, final, rod, settings_for, simulate, simulator_of, slope

pytestmark = pytest.mark.parametrize("engine", LIBRARIES)
KINDS = {
    "P3": {"degree": 3},
    "Q2": {"degree": 2, "cells": "own"},
    "DG1": {"degree": 1, "element": "dg"},
    "DG2": {"degree": 2, "element": "dg", "cells": "own"},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_rate_in_space(kind, engine):
    cells, degree = np.array([6, 12, 24]), KINDS[kind]["degree"]
    mesh_and_settings = (
        (box(size=[2.0, 3.0], points=n + 1), settings_for(engine, **KINDS[kind])) for n in cells
    )
    errors = [decay_error(*pair, 1000, "midpoint") for pair in mesh_and_settings]
    assert slope(1 / cells, errors) == pytest.approx(degree + 1, abs=0.15)
    assert errors[-1] < (3e-3, 3e-5, 1e-6)[degree - 1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_optimum_and_a_policy_carry_over(kind, engine):
    """With every kind of boundary, actuator and target."""
    problem = rod(
        mesh=box(size=[2.0, 1.0], points=(13, 7)),
        equation=Heat(diffusivity="0.2 + 0.1 * x"),
        boundaries=[Dirichlet(on="xmin", value="y"), iv.Robin(on="xmax", transfer=2.0)],
        actuators=[iv.Actuator(center=(1, 0.5), width=0.3), iv.Actuator(boundary="ymax")],
        targets=[
            iv.Target(center=(1.1, 0.5), radius=0.3, value=1.0, weight=200.0),
            iv.Target(boundary="xmax", value="y", weight=5.0),
        ],
        noise=iv.Noise(rho=100.0, correlation_length=0.2),
        sensors=iv.Sensors(lattice=(6, 3)),
        training=iv.Training(degree=2, time_input=True),
    )
    run = iv.train(problem, iterations=10, **QUIET)
    summary = iv.evaluate(run, engine=engine, **KINDS[kind], **QUIET).summary
    assert summary["element"] == kind
    assert summary["optimal_objective"] == pytest.approx(run.summary["optimal_objective"], rel=0.01)
    assert summary["objective"] == pytest.approx(run.summary["objective"], rel=0.02)


def disc(gmsh, size, quadrilaterals):
    gmsh.clear()
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    options = {
        "MeshSizeMax": size,
        "MeshSizeMin": size,
        "SubdivisionAlgorithm": int(quadrilaterals),
    }
    for key, value in (options | {"ElementOrder": 2}).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write("disc.msh")
    return iv.read_mesh("disc.msh")


@pytest.mark.parametrize("quadrilaterals", [False, True])
@pytest.mark.slow
def test_a_files_curved_cells_give_the_true_shape(gmsh, quadrilaterals, engine):
    """−Δu = 4 on the unit disc has u = 1 − r²."""
    mesh, errors = disc(gmsh, 0.5, quadrilaterals), {}
    for cells in ("simplices", "own"):
        settings = settings_for(engine, degree=2, cells=cells)
        simulator = simulator_of(
            mesh, Heat(heating=4.0), 1e6, 1e6, settings, boundaries=[Dirichlet(on="boundary")]
        )
        errors[cells] = np.abs(
            final(simulator) - 1 + np.square(simulator.space.nodes).sum(axis=1)
        ).max()
    assert errors["own"] < min(0.1 * errors["simplices"], 5e-3)
    assert simulator.space.mass.sum() == pytest.approx(np.pi, rel=2e-4)

    places = {"actuators": [iv.Actuator(formula=1.0)], "targets": [iv.Target(value=1.0)]}
    run = iv.train(rod(mesh=mesh, training=settings, **places), iterations=2, **QUIET)
    again = iv.evaluate(run.path, **QUIET).summary
    assert again["optimal_objective"] == pytest.approx(run.summary["optimal_objective"], rel=1e-9)


def test_hexahedra_hold_a_trilinear_steady_state(engine):
    simulator = simulator_of(
        *(
            box(size=[1.0, 2.0, 3.0], points=4),
            Heat(),
            1e9,
            1e9,
            settings_for(engine, cells="own"),
        ),
        boundaries=[Dirichlet(on="boundary", value="x * y * z")],
    )
    points = np.random.default_rng(0).uniform(0, [1, 2, 3], (50, 3))
    found = simulator.space.probe(points)[0] @ final(simulator)
    np.testing.assert_allclose(found, points.prod(axis=1), atol=1e-7)


def test_a_nonlinear_front_moves_alike_on_every_element(engine):
    fronts = []
    for settings in ({"degree": 2}, KINDS["P3"], {"degree": 2, "element": "dg"}):
        simulator = simulator_of(
            *(box(size=[4.0], points=41), iv.Burgers(viscosity=0.1), 1.0, 0.01),
            settings_for(engine, **settings),
            start=Start(value="0.5 - 0.5 * tanh(2.5 * (x - 2))"),
        )
        x = simulator.space.nodes[:, 0]
        fronts.append(np.abs(final(simulator) - 0.5 + 0.5 * np.tanh(2.5 * (x - 2.5))).max())
    assert max(fronts) < 5e-3


def test_what_needs_other_elements_is_refused(engine):
    with pytest.raises(iv.InputError, match="periodic condition needs continuous"):
        simulate(rod(boundaries=[iv.Periodic()], training=iv.Training(element="dg")))
    with pytest.raises(iv.InputError, match="on Firedrake"):
        iv.train(rod(), degree=3, **QUIET)
