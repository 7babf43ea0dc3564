"""The sampled slopes, and the network's place in the policy."""

import numpy as np
import pytest
import torch
from torch import nn

import idvrl_fem as iv
from idvrl_fem.learning.paired.polish.slopes import sampled_slopes
from tests.helpers import QUICK, QUIET, rod, trainer_of
from tests.learning.paired import systems


def test_the_pairs_estimate_the_objectives_slope():
    """Against differences of the mean objective in one step's control."""
    runner = trainer_of(rod(), rollouts=4000, precision="float64")._runner
    found = sampled_slopes(runner.paired(0.5 * np.eye(2)), runner.policy, window=20).mean(axis=1)[5]
    for actuator in range(2):
        exploration = np.zeros(runner.shape)
        exploration[5, :, actuator] = 0.5
        up, down = (runner._run(0, sign * exploration).objectives.mean() for sign in (1, -1))
        assert found[actuator] == pytest.approx(up - down, rel=0.2)


def test_a_control_far_beyond_its_bound_gets_no_noise_for_a_slope():
    bounded = [iv.Actuator(center=0.3, width=0.1, max=5), iv.Actuator(center=0.7, width=0.1)]
    runner = trainer_of(rod(actuators=bounded))._runner
    runner.path.schedule[:, 0] = 1e4
    sizes = np.abs(sampled_slopes(runner.paired(np.eye(2)), runner.policy, 20)).max(axis=(0, 1))
    assert sizes[0] < 1e-9 * sizes[1]


def follower():
    """A reading wanders, and the best control is its absolute value, which no gain can give."""

    def move(step, x, u):
        return np.column_stack([0.5 * x[:, 0], u[:, 0] - np.abs(x[:, 0])])

    return systems.System(
        move, lambda x: 10 * x[:, 1] ** 2, [0.0, 0.0], 20, 0.1, 0.1, np.array([1.0, 0.1])
    )


def test_the_network_is_kept_where_it_pays():
    options = {"iterations": 120, "rollouts": 32, "time_input": True} | QUIET
    own, linear = (iv.train_black_box(follower(), policy=it, **options) for it in ("fnn", "linear"))
    assert own.summary["uses_network"]
    assert not linear.summary["uses_network"]
    assert own.summary["objective"] < 0.3 * linear.summary["objective"]


def test_the_network_is_left_out_where_a_linear_law_is_best():
    run = iv.train(rod(), time_input=True, iterations=40, **QUICK)
    assert (run.summary["policy"], run.summary["uses_network"]) == ("fnn", False)
    assert "the network is left out" in (run.path / "decisions.txt").read_text()
    assert run.summary["objective"] < 1.005 * run.summary["optimal_objective"]


def test_a_linear_policy_is_affine_and_has_a_memory_only_where_it_needs_one():
    run = iv.train(rod(), policy="linear", iterations=12, **QUICK)
    assert run.summary["policy"] == "linear"
    policy, (one, other) = iv.load_policy(run), np.random.default_rng(0).normal(size=(2, 17))
    middle = (policy(one) + policy(other)) / 2
    np.testing.assert_allclose(policy((one + other) / 2), middle, rtol=1e-4)
    sensed = rod(sensors=iv.Sensors(points=[0.5], noise=0.1))
    assert iv.load_policy(iv.train(sensed, policy="linear", iterations=1, **QUICK)).memory_size
    with pytest.raises(iv.InputError, match="linear needs the default"):
        iv.train(rod(), policy="linear", update="kl", **QUICK)


def test_no_iterations_change_no_weight_of_ones_own_network():
    network = nn.Sequential(nn.Flatten(), nn.Linear(8, 2))
    before = {name: it.clone() for name, it in network.state_dict().items()}
    problem = rod(sensors=iv.Sensors(lattice=8))
    run = iv.train(problem, network=network, iterations=0, **QUICK)
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    run = iv.train(problem, run.path, network=network, iterations=2, resume=True, **QUICK)
    assert run.summary["objective"] < 1.2 * run.summary["optimal_objective"]


def test_one_path_needs_no_polishing_once_refining_has_settled():
    training = iv.Training(time_input=True)
    summary = iv.train(rod(noise=iv.Noise(rho=np.inf), training=training), **QUICK).summary
    assert summary["iterations"] < 20
    assert summary["objective"] == pytest.approx(summary["optimal_objective"], rel=1e-3)
