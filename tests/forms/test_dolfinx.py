"""Models in DOLFINx."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.simulation.simulator import FieldSimulator
from tests import scripts
from tests.helpers import ROOT
from tests.scripts import NO_NOISE, distance, example, posed, simulated, trained, values_at_nodes

EXAMPLES = sorted(it.stem for it in (ROOT / "examples/fenicsx").glob("*.py"))
needs_dolfinx = pytest.mark.dolfinx


@pytest.fixture
def dx():
    return scripts.Dolfinx()


def own_steps(dx, given, count):
    """Each field after the steps of DOLFINx's own Newton solver, shaped (steps, fields, nodes)."""
    solve, found = dx.solver(given.F, given.u, given.bcs), []
    news, olds = ([*it] if isinstance(it, list) else [it] for it in (given.u, given.u_old))
    for _ in range(count):
        solve()
        for new, old in zip(news, olds, strict=True):
            old.interpolate(new if new.function_space == old.function_space else new.sub(0))
        found.append([dx.copy(it) for it in news])
    return found


@needs_dolfinx
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_follows_dolfinxs_own_newton_steps(dx, name):
    given = example(f"fenicsx/{name}")
    problem = given.problem.replace(noise=NO_NOISE, duration=10 * given.problem.time_step)
    fixed = {"k": 0.5, "wanted": 1.0} if name == "heat" else None
    found = simulated(problem, parameters=fixed, keep_fields=True)
    if name == "heat":  # It would stay at zero.
        found = simulated(problem, {"power": 2.0, "coolant": -1.0}, parameters=fixed)
        given.power.value, given.coolant.value = 2.0, -1.0
    if name == "cahn_hilliard":
        dx.assign(given.u_old, iv.to_dolfinx(found, given.W, frame=0))
    steps = own_steps(dx, given, 10)
    own = np.array([np.vstack([values_at_nodes(it, found.nodes) for it in step]) for step in steps])
    for field, values in zip(problem.equation.fields, own.swapaxes(0, 1), strict=True):
        ours = found.field(field)
        if field == "p":  # It is known up to a constant.
            ours, values = ours - ours[:, :1], values - values[:, :1]
        assert np.abs(ours[1:] - values).max() < 1e-3 * np.abs(values - ours[0]).max(), field


@needs_dolfinx
@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_trains(name, few_rollouts):
    problem = example(f"fenicsx/{name}").problem
    problem = problem.replace(duration=20 * problem.time_step)
    summary = trained(problem, iterations=8, policy="linear").summary
    assert summary["engine"] == "dolfinx"
    assert summary["objective"] < 0.9 * summary["uncontrolled_objective"]


SPACES = {
    "P3": ("triangle", [("P", 3)]),
    "vector Q2 on skewed cells": ("quadrilateral", [("P", 2, 2)]),
    "DG and P2": ("triangle", [("DG", 1), ("P", 2)]),
    "RT2": ("triangle", [("RT", 2)]),
    "Nedelec in 3D": ("tetrahedron", [("N1curl", 2)]),
    "Q1 in 3D": ("hexahedron", [("P", 1)]),
    "line": ("interval", [("P", 2)]),
}


def space_of(dx, name):
    cell, elements = SPACES[name]
    if cell == "interval":
        mesh = dx.mesh.create_interval(dx.comm, 4, (0, 3))
    elif cell in ("triangle", "quadrilateral"):
        mesh = dx.mesh.create_rectangle(dx.comm, [(0, 0), (3, 1)], (3, 2), dx.mesh.CellType[cell])
    else:
        mesh = dx.mesh.create_box(
            dx.comm, [(0, 0, 0), (3, 1, 1)], (2, 1, 1), dx.mesh.CellType[cell]
        )
    if "skewed" in name or cell == "hexahedron":
        mesh.geometry.x[:, 1] *= 1 + 0.3 * mesh.geometry.x[:, 0]
    return dx.space(mesh, *elements)


@needs_dolfinx
@pytest.mark.parametrize("name", SPACES)
def test_the_noise_has_the_mass_matrix_as_its_covariance(dx, name):
    """One step of u' = noise gives M u the covariance Δt M / ρ."""
    ufl, space = dx.ufl, space_of(dx, name)
    u, u_old, v = dx.function(space), dx.function(space), dx.test(space)
    everywhere = dx.function(space)
    everywhere.x.array[:] = 1
    problem = posed(
        ufl.inner(u - u_old, v) * ufl.dx,
        u,
        u_old=u_old,
        actuators=[everywhere],
        noise=iv.Noise(rho=4.0),
    )
    simulator = FieldSimulator(build_plant(problem)).unpaired()
    simulator.reset(0, range(count := 20_000))
    simulator.step(np.zeros((count, 1)))

    from idvrl_fem.spaces.dolfinx_arrays import numbering

    form = dx.fem.form(ufl.inner(dx.trial(space), v) * ufl.dx(degree=8), jit_options=dx.jit)
    order = numbering(space).order
    mass = dx.fem.assemble_matrix(form).to_dense()[np.ix_(order, order)]
    root = problem.system.elements.root
    assert np.abs(root @ root.T - mass).max() < 1e-10 * mass.max()
    white = np.linalg.cholesky(mass).T @ simulator.states() / np.sqrt(0.1 / 4)
    assert np.abs(np.cov(white) - np.eye(len(mass))).max() < 6 / np.sqrt(count / 2)


@needs_dolfinx
@pytest.mark.parametrize("name", SPACES)
def test_a_nonlinear_model_on_any_space_follows_its_steps_and_comes_back(dx, name):
    ufl, space = dx.ufl, space_of(dx, name)
    u, u_old, data, v = *(dx.function(space) for _ in range(3)), dx.test(space)
    u_old.x.array[:], data.x.array[:] = np.random.default_rng(0).random((2, len(u.x.array))) / 2
    size = ufl.inner(u, u)
    F = ufl.inner((u - u_old) / 0.1 + ufl.tanh(size) * u - data, v) * ufl.dx(degree=4)
    F += 0.01 * ufl.inner(ufl.conditional(size > 0.1, size, 0.1) * u, v) * ufl.ds(degree=4)
    F += 0.01 * ufl.inner(ufl.sin(size("+")) * u("-"), v("+")) * ufl.dS(degree=4)
    found = simulated(posed(F, u, u_old=u_old, actuators=[data], cost=size**2 * ufl.dx, targets=[]))
    own = dx.steps(F, u, u_old, [], 4)
    assert np.allclose(iv.to_dolfinx(found, space).x.array, own[-1].x.array, atol=2e-4)
    costs = [dx.fem.form(ufl.inner(it, it) ** 2 * ufl.dx, jit_options=dx.jit) for it in own]
    assert found.objective == pytest.approx(0.1 * sum(map(dx.fem.assemble_scalar, costs)), rel=1e-3)


@needs_dolfinx
def test_tags_are_names_for_targets_sensors_and_actuators(dx, caplog):
    space, u, u_old, v, x = dx.scalar()
    dx.interpolate(u_old, x[0] + 10 * x[1])
    right = dx.mesh.locate_entities(space.mesh, 2, lambda x: x[0] > 0.499)
    tags = [dx.mesh.meshtags(space.mesh, 2, right, 7), dx.ds(space).subdomain_data()]
    F = (u - u_old) * v * dx.ufl.dx
    sensors = iv.Sensors(boundaries=["2", "3"], regions=["7"])
    found = simulated(posed(F, u, u_old=u_old, tags=tags, sensors=sensors))
    assert found.readings[0, 0].ravel() == pytest.approx([6, 0.5, 5.75])
    posed(F + u * v * dx.ufl.ds(5), u, u_old=u_old)
    assert "no exterior facet has the tag 5" in caplog.text


@needs_dolfinx
def test_pieces_of_u_old_are_followed_and_those_of_u_refused(dx):
    ufl, space = dx.ufl, dx.space(dx.square(2), ("P", 1), ("P", 1))
    u, u_old, (p, q) = dx.function(space), dx.function(space), ufl.TestFunctions(space)
    (a, b), (a_old, b_old) = ufl.split(u), u_old.split()
    F = (((a - a_old) / 0.1 - 1) * p + ((b - b_old) / 0.1 - a) * q) * ufl.dx
    more = {"u_old": u_old, "actuators": [ufl.as_vector([1, 0])]}
    assert simulated(posed(F, u, **more)).field("u1")[-1] == pytest.approx(0.1, rel=1e-5)
    with pytest.raises(iv.InputError, match=r"ufl.split\(u\)"):
        posed(F + u.sub(0) * p * ufl.dx, u, **more)
    with pytest.raises(iv.InputError, match="the UFL form itself"):
        posed(dx.fem.form(F, jit_options=dx.jit), u, **more)


@needs_dolfinx
def test_without_a_compiled_batch_each_rollout_is_assembled(dx, monkeypatch, caplog):
    monkeypatch.setattr("idvrl_fem.forms.dolfinx.kernels.vectorised", lambda *_: "not C")
    _, u, u_old, v, x = dx.scalar(n=2)
    dx.interpolate(u_old, 1 + x[0])
    F = ((u - u_old) / 0.1 + u**3) * v * dx.ufl.dx
    found = iv.simulate(posed(F, u, u_old=u_old), verbose=False)
    assert "DOLFINx assembles it for each rollout" in caplog.text
    assert distance(found, dx.steps(F, u, u_old, [], 4)) < 1e-4


def linear_model(kit):
    space, u, u_old, v, x = kit.scalar(degree=2)
    ufl, wall, mid = kit.ufl, kit.constant(space, 0.0), (u + u_old) / 2
    F = ((u - u_old) / 0.05 + mid.dx(0)) * v * ufl.dx + mid * v * kit.ds(space)(2)
    F += 0.1 * ufl.inner(ufl.grad(mid), ufl.grad(v)) * ufl.dx
    return space, iv.from_ufl(
        F,
        u,
        u_old=u_old,
        time_step=0.05,
        bcs=[kit.bc(space, wall, 1)],
        constants={"wall": wall},
        actuators=[wall, x[0] * x[1]],
        cost=100 * (u - x[1]) ** 2 * ufl.dx,
        sensors=iv.Sensors(points=[(0.3, 0.6), (0.8, 0.2)]),
        noise=iv.Noise(rho=200.0),
        duration=1.0,
    )


def run_in_dolfinx(folder):
    space, problem = linear_model(kit := scripts.Dolfinx())
    again = iv.evaluate(folder, problem=problem, plots=False, verbose=False)
    field = kit.interpolate(kit.function(space), kit.ufl.SpatialCoordinate(space.mesh)[0] ** 2)
    summary = again.summary
    print(summary["optimal_objective"], summary["objective"], *iv.load_policy(folder)(field, 0.5))


@pytest.mark.slow
@pytest.mark.firedrake
def test_both_libraries_have_the_same_optimum_and_take_each_others_policy():
    if not (python := os.environ.get("IDVRL_DOLFINX_PYTHON")):
        assert not os.environ.get("IDVRL_REQUIRE_FIREDRAKE"), "IDVRL_DOLFINX_PYTHON is not set"
        pytest.skip("IDVRL_DOLFINX_PYTHON does not name a Python that has DOLFINx")
    space, problem = linear_model(kit := scripts.Firedrake())
    run = trained(problem, out="run")
    code = "from tests.forms.test_dolfinx import run_in_dolfinx; run_in_dolfinx('run')"
    environment = {
        key: it for key, it in os.environ.items() if not key.startswith(("PETSC", "OMPI", "PMIX"))
    }
    environment |= {
        "PYTHONPATH": str(ROOT),
        "PATH": str(Path(python).parent) + os.pathsep + os.environ["PATH"],
    }
    done = subprocess.run([python, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    optimum, objective, *controls = map(float, done.stdout.split())
    assert optimum == pytest.approx(run.summary["optimal_objective"], rel=1e-6)
    assert objective == pytest.approx(run.summary["objective"], rel=0.02)
    field = kit.interpolate(kit.function(space), kit.ufl.SpatialCoordinate(space.mesh())[0] ** 2)
    assert controls == pytest.approx(iv.load_policy(run)(field, 0.5), rel=1e-4)


@needs_dolfinx
@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_pictures(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/fenicsx/notebook.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [it.get("data", {}) for cell in notebook.cells for it in cell.get("outputs", ())]
    assert sum("image/png" in it for it in shown) >= 3
    assert any("no control" in it.get("text/html", "") for it in shown)
