"""What goes in is what is stored, however narrow it is in space, in time or in the field."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import idvrl_fem as iv
from idvrl_fem.discretize.build import space_for
from idvrl_fem.evaluation.rollouts import IDLE
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.jobs.schemes import watched
from idvrl_fem.simulation.simulator import FieldSimulator
from tests.helpers import SPACES, film, graded, settings_for, slope

ROOT_OF_PI = np.sqrt(np.pi)


def slab(equation, points=11, size=(1.0,), space="skfem", settings=(), **more):
    values = {"mesh": iv.box(size=size, points=points), "duration": 1.0, "time_step": 0.25}
    values |= {"sensors": {"lattice": [2] * len(size)}, "noise": {"rho": np.inf}}
    training = settings_for(space, **dict(settings))
    return iv.Problem(equation=equation, training=training, **values | more)


def frames(problem, control=0.0):
    """Shaped (times, nodes), and each node's share of the volume."""
    simulator = watched(build_plant(problem), FieldSimulator, None if problem.actuators else IDLE)
    return film(simulator, control=control, every=1)[:, 0, :, 0], space_for(problem).mass.sum(
        axis=0
    )


def total(problem, control=0.0):
    values, volumes = frames(problem, control)
    return values[-1] @ volumes


@pytest.mark.parametrize(
    ("size", "heating", "integral"),
    [
        ((1.0,), "exp(-x / 1e-6) / 1e-6", 1.0),
        ((1.0,), "1e3 * (0.3 < t < 0.301) * 1e4 * (abs(x - 0.52) < 5e-5)", 1.0),
        ((1.0,), "exp(-((x - 0.2 - 0.6 * t) / 1e-3)^2) / 1e-3", ROOT_OF_PI),
        ((1.0,), "exp(-((t - 0.6) / 1e-3)^2 - x) / 1e-3", ROOT_OF_PI * (1 - np.exp(-1))),
        ((1.0,), "power * exp(-((t - 0.6) / 1e-4)^2) * 1e4 * (x < 0.333)", 0.666 * ROOT_OF_PI),
        ((1.0, 1.0), "exp(-((x - 0.31)^2 + (y - 0.62)^2) / 1e-8) / 1e-8", np.pi),
        ((1.0, 1.0), "exp(-y / 1e-6) / 1e-6", 1.0),
        ((1.0, 1.0), "1e4 * (abs(hypot(x - 0.5, y - 0.5) - 0.3) < 5e-5)", 0.6 * np.pi),
        ((1.0, 1.0), "(x - 0.3 - 0.3 * t)^2 + (y - 0.5)^2 < 0.03^2", np.pi * 0.03**2),
        ((1.0, 1.0, 1.0), "exp(-z / 1e-5) / 1e-5 * 2 * x", 1.0),
    ],
)
def test_a_narrow_source_gives_all_its_heat(size, heating, integral):
    power = {"power": {"min": 2.0, "max": 2.0}}
    problem = slab(iv.Heat(heating=heating), 8 - len(size), size, parameters=power)
    assert total(problem) == pytest.approx(integral, rel=0.02)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    ("actuator", "integral"),
    [
        ({"formula": "0.33 < x < 0.47"}, 0.14),
        ({"formula": "0.25 < x < 0.5 and y < 0.5"}, 0.125),
        ({"formula": "hypot(x - 0.4, y - 0.5) < 0.2"}, np.pi * 0.04),
        ({"center": (0.43, 0.56), "width": 0.01}, 2 * np.pi * 1e-4),
        ({"center": (0.43, 0.56), "width": 0.09}, 2 * np.pi * 0.09**2),
        ({"boundary": "ymin", "formula": "0.3 < x < 0.32"}, 0.02),
        ({"center": (0.02, 0.5), "width": 0.1}, 2 * np.pi * 0.01),
    ],
)
def test_a_profile_keeps_its_integral(space, actuator, integral):
    """The last one wraps round."""
    problem = slab(iv.Heat(), 9, (1.0, 1.0), space, actuators=actuator, boundaries=iv.Periodic())
    assert total(problem, 1.0) == pytest.approx(
        integral, rel=2e-3 if "formula" in actuator else 0.01
    )


def test_a_ball_wraps_round_a_periodic_side():
    ring = {"boundaries": iv.Periodic(), "start": {"value": "sin(2 * pi * x)"}}
    parts = {
        "sensors": {"points": [0.0], "radius": 0.2},
        "targets": {"center": 0, "radius": 0.2, "value": 0},
    }
    plant = build_plant(slab(iv.Heat(), 41, **ring, **parts))
    assert plant.readings.matrix @ plant.start.state == pytest.approx(0, abs=1e-12)
    assert plant.cost.targets[0].mass.sum() == pytest.approx(0.4)


def test_a_thin_layer_resists_in_series():
    layer = iv.Heat(conductivity="where(abs(x - 0.47) < 1e-4, 1e-3, 2)", capacity=1e-6)
    walls = [iv.Dirichlet(on="xmin"), iv.Neumann(on="xmax", flux=1.0)]
    assert frames(slab(layer, boundaries=walls))[0].max() == pytest.approx(
        0.9998 / 2 + 0.2, rel=1e-4
    )


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize(
    ("capacity", "degree"),
    [
        ("2 + 1e3 * (50 < u < 50.2)", 1),
        ("2 + 1e3 * (50 < u < 50.2)", 2),
        ("2 + 2e4 * exp(-((u - 50) / 0.01)^2) / sqrt(pi)", 1),
        ("2 + 1e3 * (melts < u < melts + 0.2)", 1),
        ({"table": [[49, 2], [50, 202], [51, 2]], "of": "u"}, 1),
    ],
)
def test_melting_takes_its_latent_heat(capacity, degree, scheme):
    problem = slab(
        iv.Heat(capacity=capacity, heating=280.0),
        points=4,
        start={"value": 21.0},
        parameters={"melts": {"min": 40.0, "max": 55.0}},
        scheme=scheme,
        settings={"degree": degree},
    )
    np.testing.assert_allclose(frames(problem)[0][-1], 21 + (280 - 200) / 2, rtol=1e-4)


def test_the_front_of_a_stefan_problem_converges_to_neumanns():
    speed = optimize.brentq(lambda it: it * np.exp(it**2) * special.erf(it) - 1 / ROOT_OF_PI, 0, 2)
    counts, fronts, errors = np.array([10, 20, 40, 80]), [], []
    for count in counts:
        band, wall = 0.2 / count, iv.Dirichlet(on="xmin", value=1.0)
        equation = iv.Heat(capacity=f"1 + (0 < u < {band}) / {band}")
        problem = slab(equation, count + 1, boundaries=wall, duration=0.25, time_step=0.25 / count)
        values, volumes = frames(problem)
        times, x = np.linspace(0, 0.25, count + 1), problem.mesh.points[:, 0]
        molten = (values / band).clip(0, 1) @ volumes
        fronts.append(np.abs(molten - 2 * speed * np.sqrt(times))[count // 2 :].mean())
        errors.append(
            np.abs(values[-1] - (1 - special.erf(x) / special.erf(speed)).clip(min=0)).max()
        )
    assert slope(1 / counts, fronts) > 0.8
    assert max(fronts[-1], errors[-1]) < 0.006


def test_a_sphere_and_a_shell_that_does_not_begin_at_zero():
    ball = slab(iv.Heat(), 21, axisymmetric="spherical", boundaries=iv.Neumann(on="xmax", flux=1.0))
    assert total(ball) == pytest.approx(4 * np.pi)
    walls = [iv.Dirichlet(on="xmin", value=1.0), iv.Dirichlet(on="xmax")]
    for kind, exact in (("spherical", lambda r: 2 / r - 1), (True, lambda r: 1 - np.log2(r))):
        mesh = iv.box(size=[1.0], points=41, origin=[1.0])
        shell = slab(iv.Heat(diffusivity=1e4), mesh=mesh, axisymmetric=kind, boundaries=walls)
        np.testing.assert_allclose(frames(shell)[0][-1], exact(mesh.points[:, 0]), atol=1e-4)


def test_no_condition_holds_on_the_axis(caplog):
    def highest(on):
        walls = iv.Dirichlet(on=on)
        return frames(
            slab(iv.Heat(capacity=1e-6, heating=4.0), 41, axisymmetric=True, boundaries=walls)
        )[0].max()

    assert highest("boundary") == pytest.approx(1, abs=2e-3)
    assert "axis" not in caplog.text
    assert highest(["xmin", "xmax"]) == highest("boundary")
    assert "axis" in caplog.text


def pipe(velocity, **more):
    equation = iv.Heat(diffusivity=1e-7, velocity=[velocity], heating=more.pop("heating", 0.0))
    return slab(equation, 21, boundaries=iv.Dirichlet(on="xmin", value=1.0), time_step=0.01, **more)


def test_upwinding_follows_the_flow_of_the_moment():
    pump = {"actuators": {"name": "pump", "min": 0.0, "max": 1.0}}
    np.testing.assert_allclose(frames(pipe("pump", heating=3.0, **pump))[0][-1, 2:], 3, rtol=1e-4)
    steady = frames(pipe(0.4))[0]
    running = pipe("pump", settings={"nonlinear": "implicit"}, **pump)
    np.testing.assert_allclose(frames(running, 0.4)[0], steady, atol=1e-3)
    for velocity in ("4 * (0.51 < t < 0.56)", "u", "0.5 * sin(9 * t) + 0.5"):
        values = frames(pipe(velocity, start={"value": "x < 0.2"}))[0]
        assert -1e-3 < values.min() < values.max() < 1 + 1e-3


def test_a_cast_strand_carries_its_latent_heat():
    """In the steady state, all that the source gives leaves with the enthalpy."""
    capacity, conductivity = "1 + 500 * (2 < u < 2.01)", "where(u < 2, 1e-4, 3e-4)"
    equation = iv.Heat(
        capacity=capacity, conductivity=conductivity, velocity=[2.0], heating="20 * (0.1 < x < 0.9)"
    )
    values = frames(slab(equation, 21, boundaries=iv.Dirichlet(on="xmin"), duration=5.0))[0]
    assert values[-1, -1] == pytest.approx(16 / 2 - 5, rel=1e-3)


def test_a_conductivity_that_jumps_with_the_field_gives_the_exact_steady_state():
    walls = [iv.Dirichlet(on="xmin"), iv.Dirichlet(on="xmax", value=1.0)]
    equation = iv.Heat(conductivity="where(u < 0.37, 40, 10)")
    problem = slab(equation, 6, boundaries=walls, duration=3.0, settings={"nonlinear": "implicit"})
    exact = np.interp(np.linspace(0, 21.1, 6), [0, 14.8, 21.1], [0, 0.37, 1])
    np.testing.assert_allclose(frames(problem)[0][-1], exact, atol=1e-5)


def random_table(random, low, high):
    """With a jump and a narrow pulse. Also returns its integral from 0 to 1."""
    times = np.sort(random.uniform(0.05, 0.95, 3))[[0, 0, 1, 2, 2, 2]] + [0, 0, 0, 0, 1e-4, 2e-4]
    rows = np.c_[np.r_[0, np.sort(times), 1], random.uniform(low, high, 8)]
    return rows.tolist(), np.trapezoid(rows[:, 1], rows[:, 0])


def random_file(random, equation, walls, more=""):
    count = random.integers(1, 3)
    size, origin = random.uniform(0.5, 2, count), random.uniform(-3, 3, count)
    points = random.integers(3, 8)
    Path("random.toml").write_text(f"""
        format = 3
        mesh = {{ size = {size.tolist()}, origin = {origin.tolist()}, points = {points} }}
        duration = 1.0
        time_step = {1 / random.integers(2, 12)}
        equation = {{ type = "heat", {equation(count)} }}
        boundaries = [{walls}]
        sensors = {{ lattice = {[2] * count} }}
        {more}
    """)
    return iv.load_problem("random.toml")


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10_000))
def test_a_random_problem_file_keeps_its_energy(seed):
    random = np.random.default_rng(seed)
    (flux, flowed), (heating, heated) = (random_table(random, -5, 20) for _ in range(2))
    melts, band, latent = random.uniform(0, 8), 10 ** random.uniform(-2.5, 0), random.uniform(0, 9)
    capacity = f"1 + u^2 / 50 + {latent / band} * ({melts} < u < {melts + band})"
    problem = random_file(
        random,
        lambda _: f'capacity = "{capacity}", conductivity = "0.1 + u^2 / 99", heating = {heating}',
        f'{{ type = "neumann", on = "xmin", flux = {flux} }}',
        f'training = {{ engine = "skfem", lumped = {str(seed % 2 == 0).lower()} }}',
    )
    if seed % 3 == 0:
        problem = problem.replace(mesh=graded(iv.box(size=problem.mesh.extent, points=5)))
    (*_, u), volumes = frames(problem)
    stored = volumes @ (u + u**3 / 150 + latent * ((u - melts) / band).clip(0, 1))
    given = volumes.sum() * (heated + flowed / problem.mesh.extent[0])
    assert stored == pytest.approx(given, abs=2e-3 * volumes.sum())


@pytest.mark.slow
@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10_000))
def test_a_random_lumped_problem_file_keeps_the_maximum_principle(seed):
    random = np.random.default_rng(seed)
    tables = (random_table(random, *it)[0] for it in ((0, 300), (0, 1), (0, 1), (0, 50)))
    (transfer, ambient, wall, loss), law = tables, random.choice(["u", "(u > 0.45)"])

    def equation(count):
        flow = (
            f'"{random.normal(0, 5)} * (sin({random.uniform(1, 30)} * t) > 0)"'
            for _ in range(count)
        )
        return (
            f'conductivity = "{10 ** random.uniform(-4, 0)} * (1 + 9 * {law} * t)", '
            f"loss = {loss}, "
            f'capacity = "1 + {random.choice([0, 30])} * (0.4 < u < 0.5)", '
            f"velocity = [{', '.join(flow)}]"
        )

    walls = f'{{ type = "robin", on = "xmax", transfer = {transfer}, ambient = {ambient} }}, '
    walls += f'{{ type = "dirichlet", on = "xmin", value = {wall} }}'
    more = 'start = { value = "sin(40 * x) > 0" }\ntraining = { engine = "skfem", lumped = true }'
    values = frames(random_file(random, equation, walls, more))[0]
    assert -1e-4 < values.min() <= values.max() < 1 + 1e-4
