"""Each part of refining, on systems whose matrices and best controls are known."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

import idvrl_fem as iv
from benchmarks import nonlinear_tasks
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.natural import PolicyGradient, Step, natural_steps
from idvrl_fem.learning.paired.refine.cost_fit import CostFit
from idvrl_fem.learning.paired.refine.costs import ErrorCost, QuadraticCost
from idvrl_fem.learning.paired.refine.local_model import LocalModel
from idvrl_fem.learning.paired.refine.planning import best_plan
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.learning.paired.refine.trust_region import take
from idvrl_fem.policy.memory import NO_MEMORY
from tests.helpers import QUICK, rod, trainer_of
from tests.learning.paired import systems

A, B = np.array([[0.9, -0.2], [0.3, 1.02]]), np.array([[0.1, 0.3]])


def batch_of(system, exploration=0.3):
    """With the states themselves as the features."""
    runner = systems.trainer_on(system, rollouts=64)._runner
    runner.path.centre.zero_()
    runner.path.projection.copy_(torch.eye(2))
    paired = runner.paired(exploration * np.eye(1), to_identify=True)
    return Transitions(paired, NO_MEMORY), paired, runner


def common_response(batch):
    return batch.solved(batch.moments(batch.gaps) + batch.moments(batch.swings), 1e-9)


def test_the_gaps_give_a_linear_plants_matrices_whatever_its_noise():
    batch, *_ = batch_of(systems.linear(lambda _: A, lambda _: B, noise=1.0))
    found = batch.solved(batch.moments(batch.gaps), 1e-9)
    np.testing.assert_allclose(found, np.vstack([A, B]), atol=1e-3)


def test_a_response_that_changes_in_time_is_followed():
    def b(step):
        return B * (1 if step < 12 else -2)

    batch, *_ = batch_of(systems.linear(lambda _: A, b, noise=0.01))
    spans = batch.by_span(common_response(batch))
    assert len(spans) == 24 // constants.SPAN
    for k, span in enumerate(spans):
        np.testing.assert_allclose(span[2:], b(k * constants.SPAN), atol=0.01)


def test_a_control_that_is_wanted_far_beyond_its_bound_is_still_explored():
    runner = systems.trainer_on(systems.linear(lambda _: A, lambda _: B, bounds=(-1, 1)))._runner
    runner.path.schedule.fill_(100.0)
    controls = runner.paired(0.1 * np.eye(1), to_identify=True).explored.controls
    assert controls.max() == 1
    assert (controls < 0.99).mean() == pytest.approx(0.46, abs=0.08)


def test_a_hidden_quadratic_cost_is_recovered():
    fit = CostFit()
    batch, paired, _ = batch_of(systems.linear(lambda _: A, lambda _: B, noise=0.3))
    for _ in range(6):
        fit.add(batch, paired.explored.state_costs - paired.plain.state_costs, 24, 1.0)
    np.testing.assert_allclose(fit.form, np.eye(2), atol=0.01)
    np.testing.assert_allclose(fit.slopes, 0, atol=0.02)


def test_samples_that_overflow_cost_a_batch_and_not_the_run():
    trainer = systems.trainer_on(systems.linear(lambda _: 40 * A, lambda _: B))
    for _ in range(12):
        trainer.step()
    assert all(it.isfinite().all() for it in trainer.policy.parameters())


def model_of(a, b, steps, pulls=None):
    """Each step costs ½ |z'|² + ½ |u|², and any `pulls` on [z, u]."""
    moves = np.vstack([a, b])
    pulls = np.zeros((steps, len(moves))) if pulls is None else pulls
    cost = QuadraticCost(pulls, (moves @ moves.T)[None], np.ones((steps, 1)), 100.0)
    none = np.zeros((steps, len(a))), np.zeros((steps, len(b)))
    return LocalModel([moves] * steps, *none, np.eye(len(b)), cost)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10_000))
def test_the_sweep_tends_to_riccatis_law_and_policy_iteration_stays_there(seed):
    rng = np.random.default_rng(seed)
    a, b = 0.6 * rng.normal(size=(3, 3)), np.eye(3)[:2] + 0.3 * rng.normal(size=(2, 3))
    value = linalg.solve_discrete_are(a.T, b.T, np.eye(3), np.eye(2))
    exact = -np.linalg.solve(np.eye(2) + b @ value @ b.T, b @ value @ a.T)
    model = model_of(a, b, 300)
    gains = model.q_function().gains
    np.testing.assert_allclose(gains[0], exact, atol=1e-5)
    np.testing.assert_allclose(model.q_function(gains).by_state, 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_the_solution_of_its_quadratic_programme(seed):
    pulls = 2 * np.random.default_rng(seed).normal(size=(15, 3))
    model = model_of(A, B, 15, pulls)

    def objective(controls):
        state, total = np.zeros(2), 0.0
        for pull, control in zip(pulls, controls, strict=True):
            total += pull @ [*state, control]
            state = state @ A + control * B[0]
            total += (state @ state + control**2) / 2
        return total

    exact = optimize.minimize(objective, np.zeros(15), bounds=[(-1, 0.5)] * 15, tol=1e-12)
    plan = best_plan(model, np.array([[-1.0], [0.5]]), np.array([0.05]), 0.0)
    assert plan.promise == pytest.approx(-exact.fun, abs=0.1)
    assert objective(plan.controls[:, 0]) == pytest.approx(exact.fun, abs=0.1)
    is_held = np.abs(exact.jac) > 0.3
    assert is_held.any()
    np.testing.assert_array_equal(np.sign(plan.beyond[is_held, 0]), -np.sign(exact.jac[is_held]))


def test_the_errors_cost_has_the_slopes_of_its_value():
    rng = np.random.default_rng(0)
    blocks = [(np.diag([1.0, 3.0]), np.ones(5), False), (4 * np.eye(2), np.ones(5), True)]
    cost = ErrorCost(blocks, rng.normal(size=(3, 4)), rng.normal(size=(5, 16, 4)), 1e-6)
    course, way = rng.normal(size=(2, 5, 3))
    difference = (cost.value(course + 1e-3 * way) - cost.value(course - 1e-3 * way)) / 2e-3
    assert (cost.expand(course).pulls * way).sum() == pytest.approx(difference, rel=2e-3)


@pytest.mark.parametrize("time_input", [True, False])
def test_the_natural_step_is_newtons_on_a_quadratic(time_input):
    runner = systems.trainer_on(
        systems.linear(lambda _: A, lambda _: B), time_input=time_input
    )._runner
    features = 1 + np.random.default_rng(0).normal(size=(24, 4000, 2))
    best, curvature = features @ [[2.0], [-1.0]] + 0.5, np.full((24, 1, 1), 3.0)
    gradient = PolicyGradient(features, -best @ curvature, curvature, np.ones((24, 1)), np.ones(2))
    for step in natural_steps(runner.path, runner.metric, gradient, 1e-9, shrink=False):
        step.take(runner.path, 1.0)
    np.testing.assert_allclose(runner.path.wanted(features), best, atol=0.01)


@pytest.mark.parametrize(
    ("size", "length", "trust"), [(1.0, 1.0, 1.0), (9.0, 1 / 9, 1 / 3), (-1.0, 0.0, 1 / 3)]
)
def test_a_step_is_taken_as_far_as_the_plant_bears_it_out(size, length, trust):
    """The best control is 1. A model that errs in size or sign proposes a multiple of that."""
    system = systems.System(lambda _, x, u: u, lambda x: (x[:, 0] - 1) ** 2, [0.0], 10, 0.1, 1e-6)
    runner = systems.trainer_on(system)._runner
    step = Step(0 * runner.path.live_gains(), np.full((10, 1), size), promise=1.0)
    taken = take(runner, step, 1.0, runner.validation(), 10, 1.0)
    assert (taken.length, taken.trust) == pytest.approx((length, trust))
    np.testing.assert_allclose(runner.path.schedule, length * size, atol=1e-6)
    assert taken.gain == pytest.approx(float(length > 0), abs=1e-4)


def test_an_input_that_multiplies_the_state():
    """x' = 1 − u x, towards 0.5 from 3."""
    system = systems.System(
        lambda _, x, u: x + 0.05 * (1 - u * x),
        lambda x: 20 * (x[:, 0] - 0.5) ** 2,
        *([3.0], 60, 0.05),
        bounds=(0.0, 6.0),
    )
    grids = np.linspace(0, 3.2, 1601), np.linspace(0, 6, 601)
    trainer = systems.trainer_on(system, rollouts=16)
    for _ in range(8):
        trainer.step()
    best = systems.best_by_dynamic_programming(system, *grids)
    assert trainer.standing[-1] == pytest.approx(best, rel=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("few_rollouts")
def test_one_law_for_all_steps_comes_near_the_plan_at_bounds_and_a_limit():
    problem = iv.load_problem("hot_bracket")
    timed, steady = (
        iv.train(problem, time_input=has_time, iterations=count, **QUICK).summary["objective"]
        for has_time, count in ((True, 3), (False, 12))
    )
    assert steady < 1.05 * timed


def test_a_large_memory_is_swept_as_a_dense_model_would_be(monkeypatch):
    rng = np.random.default_rng(0)
    a, b = np.diag(rng.uniform(size=200)), np.eye(200)[-2:]
    a[:, :5], b[:, :5] = 0.05 * rng.normal(size=(200, 5)), rng.normal(size=(2, 5))
    found = model_of(a, b, 6).q_function().gains
    monkeypatch.setattr("idvrl_fem.learning.paired.refine.local_model._LARGE_MEMORY", 10**6)
    np.testing.assert_allclose(found, model_of(a, b, 6).q_function().gains, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_law_that_is_learned_with_no_noise_bears_a_little(seed):
    """The one path of such a plant costs the same under any gains, however wild."""
    flow = nonlinear_tasks.TASKS["burgers"]
    run = iv.train(flow, iterations=17, seed=seed, **QUICK)
    shaken = iv.evaluate(run, problem=flow.replace(noise=iv.Noise(rho=1e6)), **QUICK)
    assert shaken.summary["objective"] < 1.02 * run.summary["objective"]


@pytest.mark.parametrize(
    ("promise", "gain", "ends"), [(3.0, 0.005, True), (3.0, 0.02, False), (0.1, 0.005, False)]
)
def test_refining_ends_when_the_plant_bears_out_none_of_its_promises(promise, gain, ends):
    stage = trainer_of(rod(equation=iv.Heat(diffusivity=0.5, heating="-20 * u^3")))._refine
    state, count = stage.state, constants.PATIENCE
    state.gains, state.promises = np.full(count, gain), np.full(count, promise)
    state.horizon = stage.runner.shape[0]
    assert stage._has_stalled() == ends
