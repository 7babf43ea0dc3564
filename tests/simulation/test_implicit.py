"""Stiff nonlinear terms: Newton's method, and the choice of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import idvrl_fem as iv
from idvrl_fem import Heat, Start, box
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.own_factors import OwnFactors
from tests.helpers import QUICK, SPACES, film, final, rod, settings_for, simulator_of, slope


@settings(max_examples=15, deadline=None)
@given(st.integers(2, 40), st.integers(0, 10**6))
def test_each_rollout_solves_with_its_own_matrix(size, seed):
    rng, host = np.random.default_rng(seed), Host(np.float64)
    matrix = sparse.csr_array(
        sparse.random_array((size, size), density=0.1, rng=rng) + 5 * sparse.eye_array(size)
    )
    pattern = sparse.random_array((size, size), density=0.2, rng=rng, format="coo")
    factors, changes = OwnFactors(matrix, pattern, host), rng.random((pattern.nnz, 32))
    factors.start_over(32)
    factors.values[factors.slots(pattern.row, pattern.col)] += changes
    factors.factor()
    right, found = rng.normal(size=(size, 32)), host.zeros(size, 32)
    factors.solve(right, found)
    own = matrix + sparse.coo_array((changes[:, 7], pattern.coords), pattern.shape)
    np.testing.assert_allclose(own @ found[:, 7], right[:, 7], atol=1e-9)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("midpoint", 2)])
def test_rate_in_time(space, scheme, order):
    """u' = −u³ from 2 gives 1 / √(2t + 1/4)."""
    steps, errors = np.array([40, 80, 160]), []
    for count in steps:
        simulator = simulator_of(
            *(box(size=[2.0], points=4), Heat(heating="-u^3"), 1.0, 1 / count),
            settings_for(space, nonlinear="implicit"),
            scheme=scheme,
            start=Start(value=2.0),
        )
        errors.append(np.abs(final(simulator) - 2 / 3).max())
    assert slope(1 / steps, errors) == pytest.approx(order, abs=0.1)
    assert errors[-1] < (5e-3, 2e-5)[order - 1]


@pytest.mark.parametrize(
    "heating",
    ["-1e6 * u^3", "-exp(3 * u)", "1e3 * (1 - u^5)", "-500 * tanh(5 * u)", "-300 * max(u, 0)"],
)
def test_a_very_stiff_step_finds_each_rollouts_root(heating):
    from idvrl_fem.model.formula import parse

    simulator = simulator_of(
        *(box(size=[1.0], points=5), Heat(diffusivity=0.0, heating=heating), 0.1, 0.1),
        settings_for("fd", nonlinear="implicit"),
        start=Start(value=1.0, noise=2.0),
    )
    before, after = film(simulator, 20, every=1).reshape(2, -1)
    roots = [
        optimize.brentq(lambda u, x: u - x - 0.1 * parse(heating)({"u": u}), -200, 20, (start,))
        for start in before
    ]
    np.testing.assert_allclose(after, roots, atol=2e-3)


def test_a_solve_with_no_solution_is_reported(caplog):
    """u = x + Δt u² has none for x > 1 / (4 Δt)."""
    simulator = simulator_of(
        *(box(size=[1.0], points=3), Heat(diffusivity=100.0, heating="u^2"), 0.1, 0.1),
        settings_for("fd", nonlinear="implicit"),
        start=Start(value=2.0),
    )
    simulator.reset(0, range(2))
    simulator.step(np.array([[0.0], [20.0]]))
    solved, unsolved = simulator.states()[0]
    assert solved == pytest.approx(5 - np.sqrt(5), rel=1e-4)
    assert np.isnan(unsolved)
    assert "did not converge" in caplog.text


STIFF = {
    "at the start": {"equation": Heat(heating="-200 * u^3"), "start": Start(value=1.0)},
    "under noise": {
        "equation": Heat(diffusivity=0.01, heating="-20 * u^3"),
        "targets": [iv.Target(value=0.0, weight=100.0)],
        "noise": iv.Noise(rho=0.1),
    },
    "under control": {
        "equation": Heat(diffusivity=0.01, heating="-4 * u^3"),
        "actuators": [iv.Actuator(formula=1.0, min=200.0, max=300.0)],
        "targets": [iv.Target(value=0.0)],
    },
    "in the warm-up": {
        "equation": Heat(diffusivity=0.01, heating="300 - 5 * u^3"),
        "start": Start(warm_up=1.0),
    },
}


@pytest.mark.parametrize("when", STIFF)
@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.slow
def test_stiff_terms_become_implicit_by_themselves(when):
    problem = rod(**STIFF[when])
    run = iv.train(problem, "first", iterations=3, **QUICK)
    assert (run.summary["nonlinear"], run.summary["blown_up_rollouts"]) == ("implicit", 0)
    assert iv.evaluate(run, **QUICK).summary["nonlinear"] == "implicit"
    resumed = iv.train(problem, "first", resume=True, iterations=5, **QUICK)
    whole = iv.train(problem, "second", iterations=5, nonlinear="implicit", **QUICK)
    np.testing.assert_allclose(resumed.history, whole.history, rtol=1e-6)


def test_mild_terms_stay_explicit_and_a_forced_choice_is_warned_of():
    assert (
        iv.train(rod(equation=iv.Nagumo()), iterations=2, **QUICK).summary["nonlinear"]
        == "explicit"
    )
    problem = rod(equation=Heat(heating="-30 * u^3"), start=Start(value=1.0))
    summary = iv.train(problem, iterations=0, nonlinear="explicit", **QUICK).summary
    assert any("too long for the nonlinear term" in warning for warning in summary["warnings"])
