import copy
import runpy

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import softmax
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils._python_dispatch import TorchDispatchMode

import idvrl_fem as iv
from idvrl_fem.learning.compiled_pass import CompiledPass
from idvrl_fem.learning.rollouts import roll_out, seed_for
from idvrl_fem.learning.sparse_forward import OneHotOutputs
from idvrl_fem.learning.torch_pass import TorchPass
from idvrl_fem.learning.updates import loss_weights
from problems.heat1d import problem as heat1d
from problems.heat2d import problem as heat2d
from tests.helpers import QUICK, ROOT, rod, trainer_of


def stirred(trainer):
    """Parts near zero would hide mistakes in the others."""
    torch.manual_seed(0)
    with torch.no_grad():
        for part in trainer.policy.parameters():
            part += 0.02 * torch.randn_like(part)
        if not trainer.policy.mixing.any():
            trainer.policy.mixing += torch.randn_like(trainer.policy.mixing)
    return trainer


def gradient_of(policy):
    return parameters_to_vector(
        torch.zeros_like(part) if part.grad is None else part.grad
        for part in policy.network.parameters()
    )


def small_plate(**changes):
    return heat2d.replace(mesh=iv.box(size=[0.25, 0.25], points=12), duration=0.06, **changes)


BOUNDED = [
    iv.Actuator(center=0.3, width=0.1, min=0, max=8),
    iv.Actuator(center=0.7, width=0.1, max=5),
]
NETWORKS = {
    "fnn": lambda **more: trainer_of(
        rod(sensors={"lattice": 7}), time_input=True, rollouts=37, **more
    ),
    "no linear path": lambda: trainer_of(rod(), update="kl"),
    "bounded": lambda: trainer_of(rod(actuators=BOUNDED)),
    "rnn": lambda: trainer_of(rod(actuators=BOUNDED), policy="rnn", time_input=True),
    "cnn": lambda: trainer_of(small_plate(), engine="skfem", time_input=True, rollouts=6),
    "odd cnn": lambda **more: trainer_of(
        small_plate(sensors={"lattice": (19, 26)}), engine="skfem", rollouts=34, **more
    ),
}


@pytest.mark.parametrize("case", NETWORKS)
def test_compiled_networks_equal_torch_in_value_and_gradient(case):
    trainer, found = stirred(NETWORKS[case]()), []
    count = trainer.settings.rollouts
    shape = trainer.simulator.steps, count, len(trainer.simulator.gram)
    for kind in (CompiledPass, TorchPass):
        controller = kind(trainer.policy, trainer.simulator, count, keep=True)
        controller.nudges = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        batch = roll_out(trainer.simulator, controller, 0, range(count))
        trainer.policy.zero_grad()
        controller.backward(batch.noise, np.ones(count, dtype=bool))
        found.append([batch.controls, controller.wanted(), gradient_of(trainer.policy).numpy()])
        if trainer.policy.linear is not None:
            found[-1].append(controller.components(batch.final))
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4 * np.abs(theirs).max())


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
    batch = roll_out(trainer.simulator, trainer.driver, 0, range(16), trainer._pointwise.record)
    noise, effort = trainer._pointwise.values()
    np.testing.assert_allclose(noise, batch.noise_products, atol=1e-5)
    np.testing.assert_allclose(effort, batch.policy_products, rtol=1e-5)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e25])
@pytest.mark.parametrize("policy", ["fnn", "rnn"])
def test_one_rollout_that_blows_up_does_not_poison_the_update(poison, policy, monkeypatch):
    trainer = trainer_of(rod(), update="kl", policy=policy, rollouts=400)
    clean_objective, clean = trainer.compute_gradient(), gradient_of(trainer.policy)
    simulator, step = trainer.simulator, trainer.simulator.step

    def faulty(control):
        simulator._state[:, 3] = poison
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
