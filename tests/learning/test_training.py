import runpy

import numpy as np
import pytest
import torch
from torch import nn

import idvrl_fem as iv
from problems.heat1d import problem as heat1d
from tests.helpers import QUICK, ROOT, rod
from tests.learning.trainers import BOUNDED


@pytest.mark.parametrize("backend", ["fd", "fem"])
def test_heat1d_comes_close_to_its_optimum(backend):
    summary = iv.train(heat1d, backend=backend, iterations=20, **QUICK).summary
    assert summary["objective"] == pytest.approx(summary["optimal_objective"], rel=0.02)
    assert summary["objective_stderr"] < 0.01 * summary["objective"]


def test_a_recurrent_policy_learns_from_a_few_noisy_sensors():
    problem = heat1d.replace(sensors=iv.Sensors(points=[0.2, 0.5, 0.8], noise=0.1))
    run = iv.train(problem, policy="rnn", iterations=30, rollouts=32, **QUICK)
    assert run.summary["objective"] < 1.05 * run.summary["sensor_optimal_objective"]
    for target in run.summary["targets"]:
        assert target["achieved"] == pytest.approx(target["desired"], abs=0.05)


def test_time_as_an_input_tracks_a_moving_target():
    problem = rod(targets=[iv.Target(lower=0.4, upper=0.6, value="sin(25 * t)", weight=20_000.0)])
    summary = iv.train(problem, iterations=30, rollouts=32, **QUICK).summary
    assert summary["objective"] < 1.01 * summary["optimal_objective"]


def test_bounds_hold_and_are_used():
    run = iv.train(rod(actuators=BOUNDED), iterations=100, **QUICK)
    controls = iv.load_policy(run)(np.random.default_rng(0).normal(0, 30, (500, 17)))
    assert (controls <= [8, 5]).all()
    assert (controls[:, 0] >= 0).all()
    np.testing.assert_allclose(iv.load_policy(run)(np.zeros(17)), [8, 5], atol=0.3)


def test_ones_own_network_trains_and_loads():
    def network():
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 2))

    torch.manual_seed(0)
    run = iv.train(rod(), network=network(), iterations=100, **QUICK)
    assert run.summary["objective"] < 1.1 * run.summary["optimal_objective"]
    assert iv.load_policy(run, network=network())(np.zeros(17)).min() > 5
    with pytest.raises(iv.InputError, match="your own torch module"):
        iv.load_policy(run)
    with pytest.raises(iv.InputError, match="must map observations"):
        iv.train(rod(), network=nn.Linear(3, 3), **QUICK)


def test_the_black_box_example_learns():
    runpy.run_path(str(ROOT / "examples/black_box.py"), run_name="__main__")
    run = iv.Run("runs/SpectralRod")
    assert run.summary["objective"] < 0.15 * run.summary["uncontrolled_objective"]
    assert run.summary["objective"] < 0.9 * run.history[0]
    assert iv.load_policy(run)(np.zeros(16)).min() > 0
    with pytest.raises(iv.InputError, match="lacks steps"):
        iv.train_black_box(object())


@pytest.mark.slow
def test_units_and_position_do_not_matter():
    """Lengths in millimetres, a thousand kilometres from the origin."""

    def solve(unit, shift):
        mesh = iv.read_mesh("l_shape")
        problem = rod(
            mesh=iv.Mesh(unit * mesh.points + shift, mesh.cells),
            equation=iv.Heat(diffusivity=0.05 * unit**2),
            actuators=[
                iv.Actuator(center=unit * np.array(at) + shift, width=0.1 * unit)
                for at in ([0.3, 0.3], [0.5, 0.3])
            ],
            targets=[
                iv.Target(
                    center=unit * np.array([0.4, 0.3]) + shift,
                    radius=0.1 * unit,
                    value=1,
                    weight=1e4,
                )
            ],
            noise=iv.Noise(rho=100 / unit**2),
        )
        return iv.train(problem, iterations=30, **QUICK).summary

    metres, millimetres = solve(1.0, 0.0), solve(1000.0, 1e9)
    assert metres["objective"] < 1.1 * metres["optimal_objective"]
    for key in ("objective", "uncontrolled_objective", "optimal_objective"):
        assert millimetres[key] / 1e6 == pytest.approx(metres[key], rel=0.01)


@pytest.mark.slow
def test_the_reactor_is_kept_from_running_away():
    problem = iv.load_problem("reactor").replace(mesh=iv.box(size=[2.0], points=21))
    summary = iv.train(problem, rollouts=32, policy="linear", **QUICK).summary
    assert summary["objective"] < 10
    for target in summary["targets"]:
        assert target["met"] if "met" in target else target["broken"] == 0
