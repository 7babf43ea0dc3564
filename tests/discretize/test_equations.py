"""Each equation with no noise, against what is known of it exactly."""

import numpy as np
import pytest
from scipy.optimize import brentq

import idvrl_fem as iv
from idvrl_fem import Dirichlet, Periodic, Start, box
from tests.helpers import ENGINES, SPACES, film, final, settings_for, simulator_of, slope

RING = {"boundaries": [Periodic()]}


def x_of(simulator):
    return simulator.space.nodes[:, 0]


@pytest.mark.parametrize("space", SPACES)
def test_burgers_follows_cole_hopf(space):
    simulator = simulator_of(
        *(box(size=[1.0], points=201), iv.Burgers(viscosity=0.1), 0.5, 2e-4, settings_for(space)),
        boundaries=[Dirichlet(on="boundary")],
        start=Start(value="0.2 * pi * sin(pi * x) / (1.2 + cos(pi * x))"),
    )
    x, fading = x_of(simulator), np.exp(-0.05 * np.pi**2)
    exact = 0.2 * np.pi * fading * np.sin(np.pi * x) / (1.2 + fading * np.cos(np.pi * x))
    np.testing.assert_allclose(final(simulator), exact, atol=2e-4)


@pytest.mark.parametrize("space", SPACES)
def test_nagumos_front_travels_at_its_speed(space):
    simulator = simulator_of(
        *(box(size=[40.0], points=401), iv.Nagumo(threshold=-0.5), 5.0, 0.002, settings_for(space)),
        start=Start(value="1 / (1 + exp((x - 12) / sqrt(2)))"),
    )
    exact = 1 / (1 + np.exp((x_of(simulator) - 12 - 5 * np.sqrt(2)) / np.sqrt(2)))
    np.testing.assert_allclose(final(simulator), exact, atol=2e-3)


@pytest.mark.parametrize("space", SPACES)
def test_allen_cahn_relaxes_to_the_tanh_front(space):
    simulator = simulator_of(
        *(
            box(size=[2.0, 0.1], points=(161, 3)),
            iv.AllenCahn(diffusivity=0.01),
            10,
            0.1,
            settings_for(space),
        ),
        start=Start(value="tanh(3 * (x - 1))"),
    )
    np.testing.assert_allclose(
        final(simulator), np.tanh((x_of(simulator) - 1) / np.sqrt(0.02)), atol=3e-3
    )


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.slow
def test_allen_cahn_shrinks_a_circle_by_its_curvature(space):
    """The area falls at the rate 2π ε. A quarter of the circle suffices."""
    simulator = simulator_of(
        *(
            box(size=[1.0, 1.0], points=81),
            iv.AllenCahn(diffusivity=0.002),
            30,
            0.1,
            settings_for(space),
        ),
        scheme="midpoint",
        start=Start(value="tanh((0.7 - hypot(x, y)) / sqrt(0.004))"),
    )
    inside = (film(simulator, every=100)[:, 0, :, 0] + 1) / 2
    areas = 4 * inside @ simulator.space.mass.sum(axis=0)
    assert (areas[1] - areas[3]) / 20 == pytest.approx(2 * np.pi * 0.002, rel=0.02)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("mode", [1, 2, 3, 4])
def test_kuramoto_sivashinsky_growth_rates(space, mode):
    k = 2 * np.pi * mode / 22
    simulator = simulator_of(
        *(box(size=[22.0], points=513), iv.KuramotoSivashinsky(), 2.0, 0.02, settings_for(space)),
        start=Start(value=f"1e-6 * cos({k} * x)"),
        **RING,
    )
    assert np.log(final(simulator)[0] / 1e-6) / 2 == pytest.approx(k**2 - k**4, rel=2e-3)


def test_kuramoto_sivashinsky_is_chaotic():
    ends = [
        final(
            simulator_of(
                *(
                    box(size=[22.0], points=65),
                    iv.KuramotoSivashinsky(),
                    800.0,
                    0.1,
                    settings_for("skfem"),
                ),
                start=Start(
                    value=f"cos(pi * x / 11) * (1 + sin(pi * x / 11)) + {nudge} * sin(pi * x / 11)"
                ),
                **RING,
            )
        )
        for nudge in (0.1, 0.1 + 1e-8)
    ]
    assert 0.3 < np.abs(ends[0] - ends[1]).max() < 10


def kdv_soliton(space, points, time_step, duration=3.0):
    return simulator_of(
        box(size=[30.0], points=points),
        iv.KortewegDeVries(),
        duration,
        time_step,
        settings_for(space),
        start=Start(value="1 / cosh((x - 10) / sqrt(2))^2"),
        **RING,
    )


@pytest.mark.parametrize("space", SPACES)
def test_kdv_soliton_keeps_its_speed_and_shape(space):
    simulator = kdv_soliton(space, 1201, 0.005)
    np.testing.assert_allclose(
        final(simulator), np.cosh((x_of(simulator) - 16) / np.sqrt(2)) ** -2, atol=2e-3
    )


def test_the_midpoint_rule_is_second_order_with_a_nonlinear_term():
    # The steps must resolve the mesh's fastest waves, or the rate does not show yet.
    steps = [4e-4, 2e-4, 1e-4]
    *ends, reference = (final(kdv_soliton("skfem", 101, step, 0.2)) for step in (*steps, 2e-5))
    errors = [np.abs(end - reference).max() for end in ends]
    assert slope(steps, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("space", SPACES)
def test_schrodinger_soliton_and_its_mass(space):
    simulator = simulator_of(
        *(box(size=[30.0], points=1201), iv.Schrodinger(), 3.0, 0.01, settings_for(space)),
        start=Start(value={"re": "cos(x) / cosh(x - 12)", "im": "sin(x) / cosh(x - 12)"}),
        **RING,
    )
    frames, x = film(simulator, every=300)[..., 0], x_of(simulator)
    waves = frames[:, 0] + 1j * frames[:, 1]
    np.testing.assert_allclose(waves[1], np.exp(1j * x) / np.cosh(x - 15), atol=2e-3)
    masses = [(wave.conj() @ simulator.space.mass @ wave).real for wave in waves]
    assert masses[1] == pytest.approx(masses[0], rel=1e-6)
    assert masses[0] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("bracket", [(1, 3), (4, 5), (7, 8)])
def test_cantilever_swings_at_its_natural_frequencies(space, bracket):
    root = brentq(lambda b: np.cos(b) * np.cosh(b) + 1, *bracket)
    ratio, k = (np.cosh(root) + np.cos(root)) / (np.sinh(root) + np.sin(root)), root / 2
    frequency = k**2 * np.sqrt(3 / 0.5)
    beam, duration = (
        iv.Beam(stiffness=3, density=0.5, clamped="xmin", free="xmax"),
        4 * np.pi / frequency,
    )
    simulator = simulator_of(
        *(box(size=[2.0], points=201), beam, duration, duration / 800, settings_for(space)),
        start=Start(
            value=f"cosh({k} * x) - cos({k} * x) - {ratio} * (sinh({k} * x) - sin({k} * x))"
        ),
    )
    tip = film(simulator, every=10)[:, 0, -1, 0]
    np.testing.assert_allclose(tip / tip[0], np.cos(np.linspace(0, 4 * np.pi, 81)), atol=0.01)


@pytest.mark.parametrize("engine", ENGINES)
def test_taylor_green_vortex_decays_while_it_drifts(engine):
    """The drift makes the advection matter: without it, pressure alone would balance that term."""
    simulator = simulator_of(
        *(
            box(size=[2 * np.pi] * 2, points=21),
            iv.NavierStokes(viscosity=0.1),
            1.0,
            0.02,
            settings_for(engine),
        ),
        boundaries=[Periodic(axes=["x", "y"])],
        start=Start(value={"u": "1 + sin(x) * cos(y)", "v": "-cos(x) * sin(y)"}),
    )
    (u, v, p), (x, y) = film(simulator)[-1, :, :, 0], simulator.space.nodes.T
    np.testing.assert_allclose(u, 1 + np.exp(-0.2) * np.sin(x - 1) * np.cos(y), atol=5e-3)
    np.testing.assert_allclose(v, -np.exp(-0.2) * np.cos(x - 1) * np.sin(y), atol=5e-3)
    np.testing.assert_allclose(
        p - p.mean(), np.exp(-0.4) * (np.cos(2 * x - 2) + np.cos(2 * y)) / 4, atol=0.03
    )
