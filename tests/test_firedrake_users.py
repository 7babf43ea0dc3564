import numpy as np
import pytest

import idvrl_fem as iv

pytestmark = pytest.mark.firedrake
TASK = {
    "targets": [iv.Target(lower=(0.8, 0.3), upper=(1.2, 0.7), value=2.0, weight=1e4)],
    "duration": 0.2,
    "time_step": 0.02,
}
QUIET = {"plots": False, "verbose": False}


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


def test_what_cannot_be_taken_is_refused(fd):
    for space, cause in (
        (fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "DG", 1), "scalar P1 or P2"),
        (fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1), "scalar P1 or P2"),
        (fd.FunctionSpace(fd.UnitSquareMesh(2, 2, quadrilateral=True), "CG", 1), "scalar P1 or P2"),
        (fd.FunctionSpace(fd.PeriodicIntervalMesh(5, 1), "CG", 1), "periodic"),
        (fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1), "TrialFunction"),
    ):
        with pytest.raises(iv.InputError, match=cause):
            iv.from_firedrake(space, None, actuators=[1.0], **TASK)
