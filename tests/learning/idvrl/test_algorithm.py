"""Algorithm 1 as printed, against the paper's formulas written out with plain loops."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

import idvrl_fem as iv
from idvrl_fem.rollout.rollouts import seed_for
from tests.helpers import QUICK, QUIET, idvrl, rod, trainer_of
from tests.learning.trainers import gradient_of, small_plate

# Mild costs, so that no rollout takes all the weight, and the weights' own gradient counts.
ROD = rod(duration=0.08, sensors={"lattice": 5}, targets=[iv.Target(value=0.3, weight=3.0)])
PLATE = small_plate(sensors={"lattice": (10, 10)}, targets=[iv.Target(value=0.0, weight=30.0)])


def by_hand(trainer, update, pointwise):
    """The loss and its gradient, in float64, with dense one-hot images."""
    simulator, count = trainer.simulator.unpaired(), trainer.settings.rollouts
    network, rho, dt = copy.deepcopy(trainer.policy.network).double(), 10.0, simulator.time_step
    J, N, P = ([0.0] * count for _ in range(3))
    X = torch.tensor(np.array(simulator.reset(seed_for(0, "train"), range(count)), dtype=float))
    for _ in range(simulator.steps):
        u = network(X)
        X, xi, cost = (
            torch.tensor(np.array(it, dtype=float)) for it in simulator.step(u.detach().numpy())
        )
        for r in range(count):
            J[r] += cost[r]
            parts = [(u[r], xi[r], torch.tensor(simulator.gram))]
            if pointwise:
                images = torch.diag(X[r].flatten()).reshape(-1, *X.shape[1:])
                shares = simulator.local_noise()[r], simulator.local_gram()
                parts = zip(
                    network(images), *(torch.tensor(it).double() for it in shares), strict=True
                )
            for output, noise, gram in parts:
                N[r] = N[r] + output @ noise
                P[r] = P[r] + dt * output @ gram @ output
    weights = [torch.exp(-rho * (J[r] + N[r] / rho**0.5 + P[r] / 2)) for r in range(count)]
    assert max(weights) < 0.9 * sum(weights)
    loss = 0.0
    for r in range(count):
        term = -(rho**0.5) * N[r] - (rho * P[r] / 2 if update == "paper" else 0)
        loss = loss + weights[r] / (sum(weights) / count) * term / count
    network.zero_grad()
    loss.backward()
    return float(loss.detach()), gradient_of(SimpleNamespace(network=network))


@pytest.mark.parametrize("update", ["paper", "kl"])
@pytest.mark.parametrize("inner_product", ["mass", "pointwise"])
@pytest.mark.parametrize("problem", [ROD, PLATE], ids=["fnn", "cnn"])
def test_the_loss_and_its_gradient_are_the_printed_ones(problem, inner_product, update):
    options = {"update": update, "inner_product": inner_product, "rollouts": 6, "engine": "skfem"}
    trainer = trainer_of(problem, as_printed=True, **options)
    loss, _ = trainer.compute_gradient()
    found = gradient_of(trainer.policy).double()
    expected, gradient = by_hand(trainer, update, inner_product == "pointwise")
    assert loss == pytest.approx(expected, rel=1e-4)
    torch.testing.assert_close(found, gradient, rtol=0, atol=1e-4 * float(gradient.abs().max()))


def test_the_steps_are_plain_adams_from_torchs_own_first_weights():
    trainer = trainer_of(ROD, as_printed=True)
    network = copy.deepcopy(trainer.policy.network)
    assert network.last.weight.abs().max() > 0.1
    adam = torch.optim.Adam(network.parameters())
    for _ in range(4):
        trainer.compute_gradient()
        for own, other in zip(
            network.parameters(), trainer.policy.network.parameters(), strict=True
        ):
            own.grad = None if other.grad is None else other.grad.clone()
        adam.step()
        trainer.step()
    torch.testing.assert_close(trainer.policy.network.state_dict(), network.state_dict())
    readings = torch.randn(3, 1, 5)
    torch.testing.assert_close(trainer.policy(readings, torch.zeros(1)).controls, network(readings))


@pytest.mark.usefixtures("few_rollouts")
def test_a_printed_run_keeps_its_bounds_and_resumes_to_the_same_weights():
    problem = ROD.replace(actuators=[iv.Actuator(center=0.5, width=0.2, min=-0.5, max=0.01)])
    whole = iv.train(problem, as_printed=True, iterations=6, **QUICK)
    iv.train(problem, "parts", as_printed=True, iterations=2, **QUICK)
    assert idvrl("train", "parts", "--resume", "--iterations=6", "--no-plots").exit_code == 0
    first, second = map(iv.load_policy, (whole, "parts"))
    assert torch.equal(*(parameters_to_vector(it.parameters()) for it in (first, second)))
    assert (whole.summary["update"], whole.summary["as_printed"]) == ("paper", True)
    controls = first(np.random.default_rng(0).normal(0, 30, (200, 17)))
    assert -0.5 <= controls.min() < controls.max() <= 0.01


def test_a_loss_that_is_not_finite_stops_the_run_with_the_last_good_policy():
    problem = ROD.replace(equation=iv.Heat(heating="u^3"), duration=0.4)
    options = {"nonlinear": "explicit", "learning_rate": 3.0, "iterations": 30} | QUICK
    with pytest.raises(iv.DivergenceError, match="not finite"):
        iv.train(problem, "run", as_printed=True, **options)
    assert np.isfinite(iv.Run("run").history).all()
    with pytest.raises(iv.InputError, match="finite rho"):
        iv.train(ROD.replace(noise=iv.Noise(rho=np.inf)), as_printed=True, **QUIET)
