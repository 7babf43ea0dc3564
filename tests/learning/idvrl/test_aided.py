import copy

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import softmax
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils._python_dispatch import TorchDispatchMode

import idvrl_fem as iv
from idvrl_fem.learning.idvrl.sparse_forward import OneHotOutputs
from idvrl_fem.learning.idvrl.updates import loss_weights
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.rollouts import roll_out, seed_for
from problems.heat1d import problem as heat1d
from tests.helpers import QUICK, rod, trainer_of
from tests.learning.trainers import NETWORKS, gradient_of, small_plate, stirred


def test_the_kl_gradient_is_that_of_the_path_likelihood():
    """On fixed paths, with the density of each step written out as a multivariate normal."""
    problem = rod(
        boundaries=[], duration=0.1, sensors={"lattice": 17}, targets=[iv.Target(value=1.0)]
    )
    trainer = stirred(trainer_of(problem, update="kl", rollouts=6, precision="float64"))
    simulator, plant, dt, rho = trainer.simulator, trainer.simulator.plant, 0.02, 10.0
    trainer.compute_gradient()
    gradient, paths = gradient_of(trainer.policy).double(), [np.zeros((17, 6))]
    controller = TorchPass(trainer.policy, simulator, 6, keep=False)
    batch = roll_out(
        simulator,
        controller,
        seed_for(0, "train"),
        range(6),
        lambda _: paths.append(simulator.states()),
    )
    weights = softmax(-rho * (batch.objectives + batch.noise_products.sum(axis=0) / np.sqrt(rho)))
    mass, policy = simulator.space.mass.toarray(), copy.deepcopy(trainer.policy).double()
    implicit, density = (
        mass + dt * plant.dynamics.stiffness.toarray(),
        stats.multivariate_normal(cov=dt * mass / rho),
    )

    def loss(parameters):
        vector_to_parameters(parameters, policy.parameters())
        seen = torch.tensor(np.array(paths[:-1])).permute(0, 2, 1)[:, :, None]
        controls = np.array([policy(now, torch.zeros(1)).controls.detach() for now in seen])
        loads = [
            implicit @ after - mass @ (before + dt * plant.display.profiles.T @ control.T)
            for before, after, control in zip(paths, paths[1:], controls, strict=False)
        ]
        return -weights @ sum(density.logpdf(load.T) for load in loads)

    centre = parameters_to_vector(policy.parameters()).detach()
    for _ in range(4):
        direction = torch.randn_like(centre)
        difference = (loss(centre + 1e-7 * direction) - loss(centre - 1e-7 * direction)) / 2e-7
        assert float(gradient @ direction) == pytest.approx(difference, rel=1e-3)


def test_tempering_keeps_half_the_rollouts_and_never_exceeds_rho():
    costs = np.random.default_rng(0).normal(size=(1, 100_000))
    weights = 1e-5 - loss_weights("tempered", 50 * costs, 10.0, 1, progress=0)[0][0]
    assert 1e-5 / (weights @ weights) == pytest.approx(0.5, abs=0.02)
    weights = 1e-5 - loss_weights("tempered", 0.01 * costs, 10.0, 1, progress=0)[0][0]
    np.testing.assert_allclose(weights, softmax(-0.1 * costs[0]))


@pytest.mark.parametrize("case", ["fnn", "odd cnn"])
def test_sparse_forward_pass_equals_dense_one_hot_images(case):
    policy = stirred(NETWORKS[case](update="kl")).policy.double()
    size, times = policy.mean.numel(), torch.tensor([0.0, 0.04])
    fields = torch.randn(2, *policy.mean.shape, dtype=torch.float64)
    images = torch.diag_embed(fields.flatten(1)).reshape(2, size, *policy.mean.shape)
    halves = [OneHotOutputs(policy)(fields, times, span) for span in (range(3), range(3, size))]
    found = []
    dense = [policy(now, time).controls for now, time in zip(images, times, strict=True)]
    for outputs in (torch.cat(halves, dim=1), torch.stack(dense)):
        policy.zero_grad()
        outputs.square().sum().backward()
        found.append((outputs.detach(), gradient_of(policy)))
    for ours, theirs in zip(*found, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-9 * float(theirs.abs().max()))


def test_sparse_forward_pass_never_holds_the_one_hot_tensor():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    problem = small_plate(sensors={"lattice": (48, 48)}).replace(duration=0.02)
    trainer = trainer_of(problem, engine="skfem", inner_product="pointwise", rollouts=2)
    with Watch():
        trainer.step()
    assert 0 < max(sizes) < (48 * 48) ** 2 / 2  # Less than half of a single sample's images.


def test_pointwise_products_equal_the_usual_ones_for_a_constant_policy():
    trainer = trainer_of(rod(), inner_product="pointwise")
    nn.init.zeros_(trainer.policy.network.last.weight)
    batch = trainer._products.roll_out(0, range(16))
    noise, effort = trainer._products.values(batch)
    np.testing.assert_allclose(noise, batch.noise_products, atol=1e-5)
    np.testing.assert_allclose(effort, batch.policy_products, rtol=1e-5)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e25])
@pytest.mark.parametrize("policy", ["fnn", "rnn"])
def test_one_rollout_that_blows_up_does_not_poison_the_update(poison, policy, monkeypatch):
    trainer = trainer_of(rod(), update="kl", policy=policy, rollouts=400)
    clean_objective, clean = trainer.compute_gradient(), gradient_of(trainer.policy)
    simulator, step = trainer.simulator, trainer.simulator.step

    def faulty(control):
        simulator.integrator.state[:, 3] = poison
        return step(control)

    monkeypatch.setattr(simulator, "step", faulty)
    assert trainer.compute_gradient() == pytest.approx(clean_objective, rel=0.01)
    assert torch.cosine_similarity(gradient_of(trainer.policy), clean, dim=0) > 0.98


def test_the_papers_loss_diverges_and_the_last_good_policy_is_kept():
    with pytest.raises(iv.DivergenceError, match=r"diverged at iteration \d+: .*printed loss"):
        iv.train(heat1d, "run", update="paper", iterations=200, **QUICK)
    summary = iv.Run("run").summary
    assert "diverged" in summary["divergence"]
    assert summary["objective"] < 1.3 * iv.Run("run").history.min()
