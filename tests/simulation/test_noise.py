import numpy as np
import pytest
import scipy.linalg
from scipy import stats

from idvrl_fem import Actuator, Dirichlet, Heat, Nagumo, Noise, Periodic, box
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.normals import tile_keys
from idvrl_fem.rollout.rollouts import constant, roll_out
from idvrl_fem.spaces.skfem_space import SkfemSpace
from tests.helpers import SPACES, SPACES_AND_DEGREES, film, mesh_for, settings_for, simulator_of


def normals(seed, step, rows=4096, columns=256, first=0):
    host = Host(np.float64)
    out = host.zeros(rows, columns)
    host.normals(tile_keys(seed, 0, first, columns), step, out)
    return out


def test_normals_are_standard_and_independent():
    z = normals(seed=1, step=0)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert (np.abs(z) > 3.5).mean() == pytest.approx(2 * stats.norm.sf(3.5), rel=0.15)
    others = [np.roll(z, shift, axis) for shift, axis in ((1, 0), (16, 0), (32, 0), (1, 1))]
    for other in (*others, normals(seed=1, step=1), normals(seed=2, step=0)):
        for power in (1, 2):
            assert abs(np.corrcoef(z.ravel() ** power, other.ravel() ** power)[0, 1]) < 4 / np.sqrt(
                z.size
            )


def test_a_rollouts_normals_do_not_depend_on_its_batch():
    np.testing.assert_array_equal(normals(3, 5, 64, 96)[:, 40:72], normals(3, 5, 64, 32, first=40))


def assert_covariance(samples, expected):
    """Every entry within five standard errors."""
    count, variances = samples.shape[1], np.diag(expected)
    stderr = np.sqrt((np.outer(variances, variances) + expected**2) / count)
    assert (np.abs(samples @ samples.T / count - expected) < 5 * stderr).all()


def white_loads(space, degree, count):
    """With no diffusion, one step from rest gives M X = b/√ρ."""
    mesh, training = mesh_for(space, [3.0, 0.5], 4), settings_for(space, degree=degree)
    simulator = simulator_of(mesh, Heat(diffusivity=0.0), 0.3, 0.3, training, noise=Noise(rho=5.0))
    return simulator.space, simulator.space.mass @ film(simulator, count)[-1, 0] * np.sqrt(5 / 0.3)


@pytest.mark.parametrize(("space", "degree"), SPACES_AND_DEGREES)
def test_the_load_has_the_mass_matrix_as_its_covariance(space, degree):
    space, loads = white_loads(space, degree, 50_000)
    assert_covariance(loads, space.mass.toarray())


@pytest.mark.firedrake
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_the_noise_agrees_in_law_with_firedrakes(degree):
    space, ours = white_loads("firedrake", degree, 3000)
    from firedrake import PCG64, RandomGenerator
    from firedrake.adjoint import WhiteNoiseGenerator

    generator = WhiteNoiseGenerator(space.function_space, rng=RandomGenerator(PCG64(seed=1)))
    theirs = np.column_stack([space.coefficients(generator.sample()) for _ in range(3000)])
    assert_covariance(theirs, space.mass.toarray())
    inverse = np.linalg.inv(space.mass.toarray())
    for statistic in (
        lambda b: b[0],
        lambda b: np.cos(space.nodes[:, 0]) @ b,
        lambda b: np.einsum("ir,ij,jr->r", b, inverse, b),
    ):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 0.005


@pytest.mark.parametrize(("space", "degree"), SPACES_AND_DEGREES)
@pytest.mark.slow
def test_stationary_variance_of_the_heat_equation(space, degree):
    """It is x (L − x) / (2 ε ρ L). The midpoint rule keeps it for any step."""
    simulator = simulator_of(
        *(
            mesh_for(space, [3.0], 13),
            Heat(diffusivity=2.0),
            2.0,
            0.005,
            settings_for(space, degree=degree),
        ),
        scheme="midpoint",
        boundaries=[Dirichlet(on="boundary")],
        noise=Noise(rho=5.0),
    )
    x = simulator.space.mesh.points[:, 0]
    variance = film(simulator, 20_000)[-1, 0, : len(x)].var(axis=1)
    np.testing.assert_allclose(variance, x * (3 - x) / (2 * 2 * 5 * 3), rtol=0.04, atol=1e-12)


@pytest.mark.parametrize("space", SPACES)
def test_stationary_covariance_of_implicit_euler_in_2d(space):
    simulator = simulator_of(
        *(mesh_for(space, [3.0, 2.0], 6), Heat(), 4.0, 0.1, settings_for(space)),
        boundaries=[Dirichlet(on="boundary")],
        noise=Noise(rho=5.0),
    )
    free = simulator.plant.display.extension.sum(axis=1) > 0
    mass, stiffness = (
        simulator.space.assemble(form).toarray()[np.ix_(free, free)]
        for form in ("mass", "stiffness")
    )
    rates, modes = scipy.linalg.eigh(stiffness, mass)
    assert_covariance(
        film(simulator, 20_000)[-1, 0, free], modes / (5 * (2 * rates + 0.1 * rates**2)) @ modes.T
    )


@pytest.mark.parametrize("space", SPACES)
def test_coloured_noise_has_the_matern_covariance(space):
    simulator = simulator_of(
        *(mesh_for(space, [10.0], 121), Heat(diffusivity=0.0), 1.0, 1.0, settings_for(space)),
        boundaries=[Periodic()],
        noise=Noise(rho=1.0, correlation_length=0.5),
    )
    field, x = film(simulator, 40_000)[-1, 0], simulator.space.nodes[:, 0]
    distance = np.minimum(np.abs(x - x[60]), 10 - np.abs(x - x[60])) / 0.5
    np.testing.assert_allclose(
        (field * field[60]).mean(axis=1), (1 + distance) * np.exp(-distance) / 2, atol=0.015
    )


def test_a_gain_scales_control_and_noise_alike():
    """With G = X, each node follows dX = X (u dt + dW), whose mean and variance are known."""
    simulator = simulator_of(
        *(box(size=[4.0], points=3), Heat(diffusivity=0.0), 1.0, 0.01, settings_for("fd")),
        start={"value": 1.0},
        noise=Noise(rho=5.0, gain="u"),
    )
    middle = film(simulator, 40_000, control=0.5)[-1, 0, 1]
    assert middle.mean() == pytest.approx(1.005**100, rel=0.005)
    assert (middle**2).mean() == pytest.approx((1.005**2 + 0.01 / (5 * 2)) ** 100, rel=0.015)


CASES = {
    "plain": {},
    "midpoint": {"scheme": "midpoint"},
    "shaped": {"noise": Noise(rho=4.0, correlation_length=0.2, gain="1 + 0.3 * tanh(u)")},
    "boundary": {"actuators": [Actuator(boundary="xmax"), Actuator(center=1.0, width=0.3)]},
}


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_ratio_is_exact(space, case):
    """Its mean is 1, and it turns controlled averages into uncontrolled ones."""
    actuators = [Actuator(center=1.0, width=0.3), Actuator(center=1.4, width=0.4)]
    simulator = simulator_of(
        *(
            mesh_for(space, [2.5], 12),
            Nagumo(diffusivity=0.3, threshold=0.5),
            0.5,
            0.05,
            settings_for(space),
        ),
        **(
            {"actuators": actuators, "noise": Noise(rho=4.0), "boundaries": [Dirichlet(on="xmin")]}
            | CASES[case]
        ),
    )
    rollouts = range(80_000)
    batch = roll_out(simulator, lambda _, seen: 0.3 + 0.2 * np.tanh(seen[:, 0, 1:]), 1, rollouts)
    ratio = np.exp(-2 * batch.noise_products.sum(axis=0) - 2 * batch.policy_products.sum(axis=0))
    controlled = simulator.states()[6]
    roll_out(simulator, constant(np.zeros((len(rollouts), 2))), 2, rollouts)
    free = simulator.states()[6]
    assert ratio.std() > 0.3
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    assert abs(controlled.mean() - free.mean()) > 0.05
    assert (ratio * controlled).mean() == pytest.approx(free.mean(), abs=0.01)


def test_sensor_noise_has_its_standard_deviation():
    sensors = {"points": [0.2, 0.7], "noise": 0.3}
    simulator = simulator_of(
        box(size=[1.0], points=5), Heat(), 1, 1, settings_for("fd"), sensors=sensors
    )
    assert_covariance(simulator.unpaired().reset(0, range(20_000))[:, 0].T, 0.09 * np.eye(2))


@pytest.mark.parametrize("size", [[1.0], [1.0, 1.0], [1.0, 1.0, 1.0]])
def test_round_off_does_not_choose_the_noise_of_degree_two(size, monkeypatch):
    space, eigh, rng = (
        SkfemSpace(box(size=size, points=3), 2),
        np.linalg.eigh,
        np.random.default_rng(0),
    )
    before = space.noise_factor().toarray()

    def on_another_processor(matrix):
        values, vectors = eigh(matrix + 1e-15 * rng.normal(size=matrix.shape))
        return values, vectors * rng.choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "eigh", on_another_processor)
    np.testing.assert_allclose(space.noise_factor().toarray(), before, atol=1e-9)
