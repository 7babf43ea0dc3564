"""Firedrake users' models against Irksome's own steps, and the law of their noise."""

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.rollout.rollouts import constant, roll_out
from tests.helpers import EXAMPLE_MODELS, QUIET, film, slope
from tests.simulation.test_noise import assert_covariance

pytestmark = pytest.mark.firedrake


def assert_alike(problem, ours, theirs, tolerance):
    """Irksome gives other fields than those with a rate at other times, or up to a constant."""
    equation = problem.equation
    rows = [equation.fields.index(it) for it in equation.evolving if not it.startswith("velocity")]
    error = np.abs(ours - theirs)[rows].max() / np.abs(theirs[rows]).max()
    assert error < tolerance
    return error


@pytest.mark.parametrize(
    "name", ["moving_walls", "enthalpy", "cavity", "shocks", "energy", "maxwell"]
)
@pytest.mark.slow
def test_implicit_steps_equal_irksomes(forms, name, caplog):
    given = getattr(forms, name)()
    assert not caplog.records  # Its kernels are the quick ones.
    for scheme, tableau in (
        ("euler", forms.irksome.BackwardEuler()),
        ("midpoint", forms.irksome.GaussLegendre(1)),
    ):
        problem = forms.quiet(given.problem, scheme=scheme)
        ours = film(forms.simulator(problem, nonlinear="implicit"))[-1, ..., 0]
        # Irksome meets a moving Dirichlet value at the step's middle, and we do at its end.
        tolerance = 5e-3 if (name, scheme) == ("moving_walls", "midpoint") else 1e-4
        assert_alike(problem, ours, forms.by_irksome(given, tableau, 0.1, 5), tolerance)


@pytest.mark.parametrize("name", EXAMPLE_MODELS)
@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.slow
def test_an_example_converges_to_irksome_and_learns(forms, name, caplog):
    given = forms.example(name)
    assert not caplog.records
    duration, order = 2 * given.problem.time_step, 2 if given.problem.scheme == "midpoint" else 1
    # Richardson's extrapolation gives the truth. Forms of two stages take minutes to compile.
    tableau = forms.irksome.GaussLegendre(1) if order == 2 else forms.irksome.BackwardEuler()
    counts = (150, 300) if order == 2 else (24, 48)
    coarse, fine = (forms.by_irksome(given, tableau, duration, it) for it in counts)
    theirs = fine + (fine - coarse) / (2**order - 1)
    steps, errors = np.array([32, 64, 128, 256][: 2 + order]), []
    for count in steps:
        problem = forms.quiet(given.problem, duration=duration, time_step=duration / count)
        ours = film(forms.simulator(problem))[-1, ..., 0]
        errors.append(assert_alike(problem, ours, theirs, 0.02))
    # 32 steps do not resolve the solid's fastest waves.
    assert slope(1 / steps[-3:], errors[-3:]) == pytest.approx(order, abs=0.15)

    summary = iv.train(given.problem, iterations=3, **QUIET).summary
    assert summary["objective"] < 0.5 * summary["uncontrolled_objective"]
    assert summary["blown_up_rollouts"] == 0


def space_named(fd, name):
    if name == "curved":
        return fd.FunctionSpace(fd.UnitOctahedralSphereMesh(0, degree=2), "CG", 2)
    mesh = fd.RectangleMesh(2, 2, 3, 0.5, quadrilateral=name == "skewed H(div)")
    mesh.coordinates.dat.data[:, 1] *= 1 + mesh.coordinates.dat.data[:, 0]
    if name == "mixed":
        return fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)
    family = {"DG": "DG", "H(div)": "BDM", "skewed H(div)": "RTCF"}[name]
    return fd.FunctionSpace(mesh, family, 1)


@pytest.mark.parametrize("name", ["DG", "H(div)", "skewed H(div)", "curved", "mixed"])
@pytest.mark.slow
def test_the_noise_is_white_and_has_the_right_likelihood(forms, name):
    """With only a rate, one step from rest gives M X = b/√ρ + Δt M mᵀu."""
    fd = forms.fd
    space = space_named(fd, name)
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())[0]
    push = fd.cos(x) * fd.Constant(np.ones(space.value_shape))
    timing = {"duration": 0.3, "time_step": 0.3, "noise": iv.Noise(rho=5.0)}
    problem = forms.model(fd.inner(forms.Dt(u), v) * fd.dx, u, actuators=[push], **timing).problem
    simulator = forms.simulator(
        problem.replace(sensors=iv.Sensors(lattice=[3] * problem.mesh.coordinates))
    )
    mass = fd.assemble(fd.inner(fd.TrialFunction(space), v) * fd.dx, mat_type="aij").petscmat[:, :]
    root = simulator.plant.channels[0].root.toarray()
    np.testing.assert_allclose(root @ root.T, mass, atol=1e-11)
    film(simulator, 20_000)
    assert_covariance(mass @ simulator.states() * np.sqrt(5 / 0.3), mass)

    # Weighted by the likelihood ratio, controlled rollouts have the mean of uncontrolled ones.
    control = 0.5 / np.sqrt(5 * 0.3 * simulator.gram[0, 0])
    done = roll_out(simulator, constant(np.full((40_000, 1), control)), 1, range(40_000))
    ratios = np.exp(-np.sqrt(5) * control * done.noise.sum(axis=(0, 2)) - 0.5**2 / 2)
    along = problem.system.profiles[0] @ mass @ simulator.states()
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    assert abs((ratios * along).mean()) < 0.05 * along.mean()


def test_noise_drives_only_the_fields_that_actuators_do(forms):
    fd = forms.fd
    space = space_named(fd, "mixed")
    u, v = fd.Function(space), fd.TestFunction(space)
    problem = forms.model(fd.inner(forms.Dt(u), v) * fd.dx, u, actuators=[1.0]).problem
    sizes = np.abs(film(forms.simulator(problem))[-1]).max(axis=(1, 2))
    assert problem.equation.fields == ("u0_x", "u0_y", "u1")
    assert list(sizes > 0) == [False, False, True]


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.slow
def test_the_optimum_with_data_in_time_is_the_least_squares_one(forms, scheme):
    """With no noise, the objective is a quadratic in the controls, which rollouts give."""
    fd, given = forms.fd, forms.moving_walls()
    u, x = given.u, fd.SpatialCoordinate(given.u.function_space().mesh())
    cost = 50 * (u - given.t * x[0]) ** 2 * fd.dx + u.dx(1) ** 2 * fd.ds(2) + u * fd.dx
    task = {"cost": cost, "actuators": [x[0], x[1]], "scheme": scheme}
    problem = forms.quiet(forms.model(given.F, u, given.t, given.bcs, **task).problem)
    simulator, basis = forms.simulator(problem), np.eye(10)

    def objectives(schedules):
        steer = lambda step, _: schedules.reshape(-1, 5, 2)[:, step]  # noqa: E731
        return roll_out(simulator, steer, 0, range(len(schedules))).objectives

    zero, up, down = (objectives(it * basis) for it in (0, 1, -1))
    pairs = objectives((basis[:, None] + basis).reshape(-1, 10)).reshape(10, 10)
    hessian, gradient = pairs - up - up[:, None] + zero, (up - down) / 2
    least = zero[0] - gradient @ np.linalg.solve(hessian, gradient) / 2
    assert iv.optimal_controller(problem).objective == pytest.approx(least, rel=1e-5)
    assert least < 0.95 * zero[0]


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.slow
def test_a_cost_is_the_functional_at_each_steps_end(forms, power):
    fd, given = forms.fd, forms.moving_walls()
    cost = (given.u - given.t) ** power * fd.dx + fd.jump(given.u.dx(0)) ** 2 * fd.dS
    posed = forms.model(given.F, given.u, given.t, given.bcs, cost=cost, targets=[])
    simulator = forms.simulator(posed.problem)
    simulator.reset(0, range(2))
    costs = simulator.step(np.ones((2, 1)))[2]
    values = simulator.plant.display.nodal_values(simulator.states())[0, :, 1]
    given.u.assign(
        forms.function_from(given.u.function_space(), simulator.plant.display.nodes, values)
    )
    given.t.assign(0.52)
    assert costs[1] == pytest.approx(0.02 * fd.assemble(cost), rel=1e-9)


def test_a_form_that_cannot_be_vectorised_still_runs(forms, monkeypatch, caplog):
    quick = film(forms.simulator(forms.shocks().problem))
    monkeypatch.setattr("idvrl_fem.forms.firedrake.kernels._vectorised", lambda *_: 1 / 0)
    np.testing.assert_allclose(film(forms.simulator(forms.shocks().problem)), quick, atol=1e-6)
    assert "assembles it for each rollout" in caplog.text
