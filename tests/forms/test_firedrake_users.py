import copy
import pickle
import shutil

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUIET, ROOT, film, idvrl, python

pytestmark = pytest.mark.firedrake
TASK = {
    "targets": [iv.Target(lower=(0.8, 0.3), upper=(1.2, 0.7), value=2.0, weight=1e4)],
    "duration": 0.2,
    "time_step": 0.02,
}


@pytest.fixture
def fd():
    from idvrl_fem.spaces.firedrake_import import firedrake

    return firedrake


def posed(fd, degree, **more):
    space = fd.FunctionSpace(fd.RectangleMesh(8, 4, 2, 1), "CG", degree)
    u, v, (x, y) = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(space.mesh()),
    )
    form = (0.3 * fd.inner(fd.grad(u), fd.grad(v)) + u.dx(0) * v - 2 * v) * fd.dx + u * v * fd.ds(2)
    condition = fd.DirichletBC(space, 1 + y, 1)
    heater = fd.Function(space).interpolate(fd.exp(-((x - 1) ** 2 + (y - 0.5) ** 2) / 0.1))
    problem = iv.from_firedrake(
        space, form, bcs=[condition], actuators=[heater], start=1 + x * y + y, **TASK, **more
    )
    return problem, space, form, condition


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_our_steps_equal_firedrakes_own_solve(fd, degree):
    problem, space, form, condition = posed(fd, degree, noise=iv.Noise(rho=1e30))
    run = iv.train(problem, iterations=0, precision="float64", **QUIET)
    frames = run.field(controlled=False)
    state, u, v = (
        iv.to_firedrake(run, space, frames[0]),
        fd.TrialFunction(space),
        fd.TestFunction(space),
    )
    step, after = (u - state) / 0.02 * v * fd.dx + form, fd.Function(space)
    for _ in range(10):
        fd.solve(fd.lhs(step) == fd.rhs(step), after, bcs=condition)
        state.assign(after)
    assert fd.errornorm(state, iv.to_firedrake(run, space, frames[-1])) < 1e-6
    assert set(problem.mesh.boundaries) == {"1", "2", "3", "4"}


def test_the_run_takes_functions_and_needs_no_firedrake_later(fd):
    problem, space, *_ = posed(fd, 1)
    run = iv.train(problem, iterations=100, policy="fnn", **QUIET)
    assert run.summary["objective"] < 1.05 * run.summary["optimal_objective"]
    policy = iv.load_policy(run)
    np.testing.assert_allclose(policy(iv.to_firedrake(run, space)), policy(run.field()[-1]))
    again = iv.evaluate(run.path, engine="skfem", **QUIET).summary
    assert again["objective"] == pytest.approx(run.summary["objective"], rel=1e-4)
    assert len(iv.train(problem, run.path, resume=True, iterations=101, **QUIET).history) == 101
    with pytest.raises(iv.InputError, match="only on its own mesh"):
        iv.evaluate(run, resolution=9)


def test_a_form_of_format_1_resumes_with_the_script_that_posed_it(fd):
    shutil.copytree(ROOT / "tests/fixtures/format1/form", "form")
    space = fd.FunctionSpace(fd.RectangleMesh(4, 3, 2, 1), "CG", 2)
    u, v, (x, y) = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(space.mesh()),
    )
    stored = iv.Run("form").problem
    problem = iv.from_firedrake(
        space,
        (0.3 * fd.inner(fd.grad(u), fd.grad(v)) + u.dx(0) * v - 2 * v) * fd.dx,
        bcs=[fd.DirichletBC(space, 1, 1)],
        actuators=[fd.exp(-((x - 1) ** 2 + (y - 0.5) ** 2) / 0.1)],
        start=1 + x * y * (1 - y),
        source="-u^3",
        **{
            key: getattr(stored, key)
            for key in ("boundaries", "sensors", "targets", "duration", "time_step", "noise")
        },
    )
    nodes = iv.Run("form").nodes
    run = iv.train(problem, "form", resume=True, iterations=31, **QUIET)
    assert len(run.history) == 31
    np.testing.assert_allclose(run.nodes, nodes)
    assert pickle.loads(pickle.dumps(iv.make_env(problem))).reset()[0].shape == (7,)


def diffusion(fd, space, **more):
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    task = TASK | {"actuators": [x[0]], "start": 1 + x[0] ** 2} | more
    return iv.from_firedrake(space, fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, **task)


def test_coordinates_may_move_between_problems(fd):
    moved, wide = fd.UnitSquareMesh(4, 4), fd.RectangleMesh(4, 4, 2, 1)
    space = fd.FunctionSpace(moved, "CG", 2)
    before = diffusion(fd, space)
    expected = iv.optimal_controller(before)(fd.Function(space).assign(1), 0.0)
    moved.coordinates.dat.data[:, 0] *= 2
    after, direct = (
        iv.optimal_controller(diffusion(fd, it)) for it in (space, fd.FunctionSpace(wide, "CG", 2))
    )
    assert after.objective == pytest.approx(direct.objective, rel=1e-9)
    x = fd.SpatialCoordinate(moved)[0]
    np.testing.assert_allclose(
        after(fd.Function(space).interpolate(x), 0), after(after.nodes[:, 0], 0)
    )
    np.testing.assert_allclose(iv.optimal_controller(before)(np.ones(81), 0.0), expected)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.slow
def test_the_variant_of_an_element_changes_nothing(fd, degree):
    mesh, objectives = fd.RectangleMesh(4, 2, 2, 1), []
    for variant in ("integral", "equispaced"):
        space = fd.FunctionSpace(mesh, "CG", degree, variant=variant)
        problem = diffusion(fd, space, bcs=fd.DirichletBC(space, 1, 1))
        objectives.append(iv.optimal_controller(problem).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)


@pytest.mark.slow
def test_a_marker_belongs_to_facets_and_not_to_their_vertices(fd):
    mesh = fd.UnitCubeMesh(3, 3, 3)
    z, facets = fd.SpatialCoordinate(mesh)[2], fd.FunctionSpace(mesh, "HDiv Trace", 0)
    walls = fd.Function(facets)
    fd.DirichletBC(facets, 1, (1, 2, 3, 4)).apply(walls)
    lower = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(z < 1 / 3, 1, 0)
    )
    marked = fd.RelabeledMesh(mesh, [walls, lower], [7, 8])
    found = diffusion(
        fd, fd.FunctionSpace(marked, "CG", 1), targets=[iv.Target(value=0)]
    ).mesh.describe()
    assert found["boundaries"]["7"] == pytest.approx(4)
    assert found["regions"]["8"] == pytest.approx(1 / 3)


@pytest.mark.slow
def test_from_firedrake_takes_any_space(fd, forms):
    """A sine decays by 1 / (1 + Δt k²) in each step."""
    space = fd.VectorFunctionSpace(fd.PeriodicUnitSquareMesh(6, 3, quadrilateral=True), "CG", 3)
    wave = fd.sin(2 * fd.pi * fd.SpatialCoordinate(space.mesh())[0]) * fd.as_vector([1, 2])
    problem = diffusion(fd, space, start=wave, actuators=[wave])
    first, second = film(forms.simulator(forms.quiet(problem)), every=1)[:2]
    np.testing.assert_allclose(second, first / (1 + 0.08 * np.pi**2), atol=3e-3)


@pytest.mark.slow
def test_a_models_run_opens_alone_and_goes_on_with_the_model(fd, forms):
    given = forms.maxwell(
        fields=("e", "b"),
        bounds=(-5, None),
        targets=[iv.Target(field="b", value=1.0, weight=100.0)],
        actuators=[1.0],
    )
    space, start = given.u.function_space(), given.u.copy(deepcopy=True)
    run = iv.train(given.problem, "run", iterations=3, verbose=False)
    assert fd.errornorm(start, given.u) == 0
    assert fd.errornorm(start, iv.to_firedrake(run, space, frame=0, controlled=False)) < 1e-6
    fields = np.stack([run.field(name)[2] for name in ("e_x", "e_y", "b")])
    policy = iv.load_policy(run)
    np.testing.assert_allclose(
        policy(iv.to_firedrake(run, space, frame=2)), policy(fields), rtol=1e-4
    )
    part = iv.to_firedrake(run, space.sub(1).collapse(), fields[2])
    assert fd.errornorm(part, iv.to_firedrake(run, space, fields).sub(1)) < 1e-9
    assert (run.path / "field.png").stat().st_size > 10_000

    opening = (
        "import sys, idvrl_fem as iv; sys.modules['firedrake'] = None; from idvrl_fem import *; "
        "run = Run('run'); print(run.problem.equation.fields, load_policy(run).nodes.shape)"
    )
    assert python("-c", opening).stdout == "('e_x', 'e_y', 'b') (24, 2)\n"
    assert "Pose the model again" in idvrl("evaluate", "run").stderr
    again = iv.evaluate(run, problem=given.problem, **QUIET)
    assert again.summary["objective"] == pytest.approx(run.summary["objective"], rel=1e-6)

    task = {key: getattr(given.problem, key) for key in ("targets",)} | {
        "fields": ("e", "b"),
        "bounds": (-5, None),
        "actuators": [1.0],
    }
    resumed = iv.train(forms.maxwell(**task).problem, "run", resume=True, iterations=5, **QUIET)
    np.testing.assert_allclose(
        resumed.history, iv.train(given.problem, iterations=5, **QUIET).history
    )
    other = forms.model(1.01 * given.F, given.u, bcs=given.bcs, **task)
    with pytest.raises(iv.InputError, match="another model"):
        iv.train(other.problem, "run", resume=True, **QUIET)

    env = iv.make_env(given.problem)
    env.reset(seed=0)
    assert copy.deepcopy(env).step([0.5])[1] == env.step([0.5])[1] < 0


@pytest.mark.slow
def test_what_cannot_be_taken_is_refused(fd, forms):
    given, Dt = forms.moving_walls(), forms.Dt
    u, space = given.u, given.u.function_space()
    v, w = fd.TestFunction(space), fd.Function(space * space)
    with_number = fd.Function(space * fd.FunctionSpace(space.mesh(), "R", 0))

    def plain(u):
        return {
            "F": fd.inner(Dt(u), fd.TestFunction(u.function_space())) * fd.dx,
            "u": u,
            "bcs": (),
        }

    for changes, cause in (
        ({"F": u * v * fd.dx}, "no time derivative"),
        ({"F": Dt(u) * fd.dx}, "TestFunction"),
        ({"F": Dt(u, 3) * v * fd.dx}, r"Dt\(u, 2\)"),
        ({"F": given.F + v / (u - u) * fd.dx}, "not finite"),
        ({"u": v}, "u must be the Function"),
        ({"t": 0.0}, "t must be the Constant"),
        ({"cost": u**2}, "functional"),
        ({"cost": Dt(u) ** 2 * fd.dx}, "must not hold Dt"),
        ({"bcs": [fd.EquationBC(u * v * fd.ds(1) == 0, u, 1)]}, "EquationBC"),
        ({"actuators": [u]}, "actuator 1 must not depend on u"),
        ({"actuators": [1.0, "x"]}, "actuator 2 must be a Function"),
        ({"actuators": [0.0]}, "no effect"),
        ({"bounds": (1, 2, 3)}, "bounds must be"),
        ({"duraton": 1}, "duration"),
        (plain(w) | {"actuators": [1.0]}, "several fields"),
        (plain(with_number), "'Real' space"),
        (
            plain(w)
            | {"F": plain(w)["F"] + w.sub(0) * fd.TestFunction(w.function_space())[0] * fd.dx},
            "split",
        ),
    ):
        with pytest.raises(iv.InputError, match=cause):
            forms.model(**({"F": given.F, "u": u, "t": given.t, "bcs": given.bcs} | changes))
    with pytest.raises(iv.InputError, match="needs at least one"):  # It can still be simulated.
        iv.train(forms.model(F=given.F, u=u, t=given.t, bcs=given.bcs, targets=[]).problem)
    for settings in ({"resolution": 5}, {"degree": 1}, {"backend": "fd"}, {"element": "dg"}):
        with pytest.raises(iv.InputError, match="only on its own mesh"):
            iv.train(given.problem, **settings)
    with pytest.raises(iv.InputError, match="TrialFunction"):
        iv.from_firedrake(space, None, actuators=[1.0], **TASK)
