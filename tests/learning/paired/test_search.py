"""The search for a basin, and the test that spares a linear plant from it."""

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.search.population import Population
from idvrl_fem.rollout.rollouts import constant, roll_out
from tests.helpers import QUIET, rod, simulate, trainer_of
from tests.learning.paired import systems

UNBOUNDED = np.array([[-np.inf], [np.inf]])


def evolved(costs_of, seed, bounds=UNBOUNDED, knots=8):
    population = Population(costs_of, (24, knots), bounds, np.ones(1), np.random.default_rng(seed))
    return population.evolve(np.clip(0, *bounds), 128, 25)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_narrow_deep_basin_beside_a_wide_one(seed):
    def costs(controls):
        level = controls[..., 0].mean(axis=0)
        return np.tile(np.minimum(1 + level**2, 30 * (level - 3) ** 2), (24, 1)) / 24

    schedule, objective = evolved(costs, seed)
    assert schedule.mean() == pytest.approx(3, abs=0.02)
    assert objective < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_it_keeps_within_the_bounds_and_reaches_them(seed):
    wanted = np.linspace(-2, 2, 24)[:, None]
    bounds = np.array([[-1.0], [0.5]])
    schedule, _ = evolved(lambda it: np.square(it[..., 0] - wanted), seed, bounds)
    assert (schedule.min(), schedule.max()) == (-1, 0.5)
    np.testing.assert_allclose(schedule, wanted.clip(-1, 0.5), atol=0.2)


def test_lasting_longer_leads_it_out_of_blowing_up():
    def costs(controls):
        lasts = np.arange(24)[:, None] < -controls[..., 0].mean(axis=0) / 2
        return np.where(lasts, 1.0, np.nan)

    assert evolved(costs, 0, knots=1)[1] == 24


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({"equation": iv.Heat(diffusivity=0.5, loss=-60.0)}, True),
        ({"actuators": [iv.Actuator(center=0.3, width=0.1, min=0, max=3)]}, True),
        ({"targets": [iv.Target(max=-0.1, weight=100.0)]}, True),
        ({"equation": iv.Heat(diffusivity=0.5, heating="-u^3")}, False),
        ({"equation": iv.Heat(diffusivity=0.5, heating="where(u > 3, 20, 0)")}, False),
    ],
)
def test_superposition_tells_a_linear_plant(changes, expected):
    trainer = trainer_of(rod(**changes))
    assert trainer._refine.traits.is_linear == expected


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"equation": iv.Heat(diffusivity=0.5, heating="sin(9 * t)")}, True),
        ({"control": {"delay": 0.06, "lag": 0.05}}, True),
        ({"equation": iv.Heat(diffusivity="0.2 + 2 * t")}, False),
    ],
)
def test_a_shift_in_time_tells_a_steady_linear_plant(changes, expected):
    traits = trainer_of(rod(**changes))._refine.traits
    assert (traits.is_linear, traits.is_steady) == (True, expected)


def test_a_hidden_cost_with_two_minima_counts_as_nonlinear():
    def move(step, x, u):
        return 0.9 * x + 0.1 * u

    for cost, expected in (
        (lambda x: (x[:, 0] - 1) ** 2, True),
        (lambda x: np.cos(x[:, 0]), False),
    ):
        trainer = systems.trainer_on(systems.System(move, cost, [0.0], 20, 0.1))
        assert trainer._refine.traits.is_linear == expected


def test_nominal_rollouts_differ_by_their_controls_alone():
    noisy = rod(
        parameters={"k": {"min": 0.2, "max": 0.8}},
        equation=iv.Heat(diffusivity="k"),
        start=iv.Start(value=0.5, noise=0.3),
        sensors=iv.Sensors(points=[0.5], noise=0.1),
    )
    plain = rod(start=iv.Start(value=0.5), noise=iv.Noise(rho=np.inf))
    simulator, control = simulate(noisy), constant(np.ones((6, 2)))
    found, exact = (
        roll_out(it, control, 3, range(6)) for it in (simulator.nominal(), simulate(plain))
    )
    np.testing.assert_allclose(found.objectives, exact.objectives, rtol=1e-3)
    assert np.ptp(found.final) == 0
    assert np.ptp(roll_out(simulator, control, 3, range(6)).objectives) > 1


@pytest.mark.parametrize("seed", range(2))
def test_it_crosses_to_the_other_well_where_refining_alone_stays(seed):
    grids = np.linspace(-0.2, 1.3, 601), np.linspace(-1, 3, 401)
    best = systems.best_by_dynamic_programming(systems.double_well(8.0), *grids)
    options = {"time_input": True, "policy": "linear", "rollouts": 16, "seed": seed}
    summary = iv.train_black_box(systems.double_well(8.0, 0.002), **options, **QUIET).summary
    assert summary["starts"][0] > 1.2 * best
    assert summary["objective"] == pytest.approx(best, rel=0.02)
    assert not summary["warnings"]


def test_a_plant_on_which_every_first_rollout_blows_up():
    grids = np.linspace(-0.5, 2.5, 1201), np.linspace(-30, 5, 701)
    best = systems.best_by_dynamic_programming(systems.runaway(), *grids)
    options = {"time_input": True, "policy": "linear", "rollouts": 8, "iterations": 15}
    summary = iv.train_black_box(systems.runaway(), **options, **QUIET).summary
    assert [it["name"] for it in summary["stages"][:3]] == ["probing", "search", "refine"]
    assert summary["objective"] == pytest.approx(best, rel=0.02)


def test_a_run_says_when_its_starts_do_not_agree(monkeypatch):
    monkeypatch.setattr(constants, "MOST_STARTS", 2)
    options = {"time_input": True, "policy": "linear", "rollouts": 16}
    summary = iv.train_black_box(systems.double_well(8.0), **options, **QUIET).summary
    assert any("starts do not agree" in it for it in summary["warnings"])
    assert summary["objective"] < 1.05 * min(summary["starts"])


def test_a_run_says_when_it_ends_before_its_search():
    trainer = systems.trainer_on(systems.double_well(8.0), policy="linear", rollouts=16)
    while not len(trainer._search.state.objectives):
        trainer.step()
    options = {"time_input": True, "policy": "linear", "rollouts": 16} | QUIET
    run = iv.train_black_box(systems.double_well(8.0), iterations=len(trainer.history), **options)
    assert any("had not ended" in it for it in run.summary["warnings"])


def test_starts_that_run_out_of_batches_do_not_confirm_each_other(monkeypatch):
    monkeypatch.setattr(constants, "MOST_BATCHES", 2)
    monkeypatch.setattr(constants, "MOST_STARTS", 3)
    monkeypatch.setattr(constants, "AGREEMENT", 100.0)
    trainer = systems.trainer_on(systems.double_well(8.0), policy="linear", rollouts=16)
    while not trainer.is_polishing:
        trainer.step()
    outcome = trainer.conclude()
    assert (len(outcome.starts), outcome.agree) == (3, False)
