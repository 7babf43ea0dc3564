"""Transport, materials, radiation, systems and data in time, against exact solutions."""

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem import Dirichlet, Heat, Neumann, Radiation, Robin, Start, box
from idvrl_fem.model.values import sample
from tests.helpers import (
    ENGINES,
    QUICK,
    QUIET,
    ROOT,
    SPACES,
    film,
    final,
    mesh_for,
    rod,
    settings_for,
    simulator_of,
    slope,
)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", ["t2", "t3", "t4"])
def test_nafems(case, engine):
    problem = iv.load_problem(ROOT / f"tests/nafems/{case}.toml")
    [target] = iv.train(problem, iterations=0, engine=engine, **QUIET).summary["targets"]
    assert target["uncontrolled"] == pytest.approx(target["desired"], rel=0.003)


def case(exact, size, equation, boundaries=None, **more):
    """`exact` has a formula for each field. By default it gives the boundary's values."""
    exact = exact if isinstance(exact, dict) else {"u": exact}
    held = [Dirichlet(on="boundary", field=field, value=value) for field, value in exact.items()]
    start = Start(
        value={field: f"({value})".replace("(t)", "(0)") for field, value in exact.items()}
    )
    return (
        exact,
        size,
        equation,
        {"boundaries": held if boundaries is None else boundaries, "start": start} | more,
    )


DRIFTING = "exp(-0.5 * (t)) * sin(x - (t)) * cos(2 * (y - 0.5 * (t)))"
CASES = {
    "transport": case(
        DRIFTING, [2.0, 1.0], Heat(conductivity=0.3, capacity=3.0, velocity=[1, 0.5])
    ),
    "shear": case(
        "sin(x - y * (t))",
        [2.0, 1.0],
        Heat(diffusivity=[0.5, 0], velocity=["y", 0], heating="0.5 * sin(x - y * t)"),
    ),
    "turning wind": case(
        "exp(-0.5 * (t)) * sin(x - (t)^2)", [3.0], Heat(diffusivity=0.5, velocity="2 * t")
    ),
    "anisotropy": case(
        "exp(-2.6 * (t)) * sin(x + 2 * y)", [2.0, 1.0], Heat(conductivity=[[1, 0.2], [0.2, 0.2]])
    ),
    # With w = u + 4u², these two give w_t = w_xx.
    "material laws": case(
        "(sqrt(1 + 16 * exp(-(t)) * sin(x)) - 1) / 8",
        [3.0],
        Heat(conductivity="1 + 8 * u", capacity={"table": [[0, 1], [1, 9]], "of": "u"}),
    ),
    "axisymmetry": case(
        "exp(-(t)) * cos(y) * (1 + x^4)",
        [1.0, 2.0],
        Heat(heating="-16 * x^2 * exp(-t) * cos(y)"),
        [
            Dirichlet(on="ymax", value="exp(-t) * cos(2) * (1 + x^4)"),
            Neumann(on="xmax", flux="4 * exp(-t) * cos(y)"),
        ],
        axisymmetric=True,
    ),
    "radiation": case(
        "600 + 200 * exp(-(t)) * cos(x)",
        [1.0],
        Heat(conductivity=50.0, capacity=50.0),
        [
            Radiation(
                on="xmax",
                emissivity=0.8,
                celsius=True,
                ambient="((873.15 + 200 * exp(-t) * cos(1))^4 - 1e4 * exp(-t) * sin(1) / 4.5363e-8)"
                "^0.25 - 273.15",
            )
        ],
    ),
    "fluxes": case(
        "exp(x + (t))",
        [1.0],
        Heat(),
        [
            Neumann(on="xmin", flux="-u^2 * exp(-t)"),
            Robin(on="xmax", transfer="1 + t", ambient="exp(1 + t) * (2 + t) / (1 + t)"),
        ],
    ),
    "system": case(
        {"a": "exp(-0.5 * (t)) * sin(x - (t))", "b": "exp(-(t)) * cos(x)"},
        [3.0],
        iv.System(
            unknowns={
                "a": {"diffusivity": 0.5, "velocity": 1, "source": "a * (b - exp(-t) * cos(x))"},
                "b": {"diffusivity": 2, "source": "b + a - exp(-t / 2) * sin(x - t)"},
            }
        ),
    ),
    "wave": case(
        {"u": "sin(x - 2 * (t)) * cos(y)"},
        [2.0, 1.0],
        iv.Wave(stiffness=6.0, density=3.0, damping=1.0, force="-2 * cos(x - 2 * t) * cos(y)"),
        start=Start(value={"u": "sin(x) * cos(y)", "v": "-2 * cos(x) * cos(y)"}),
    ),
}


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", CASES)
def test_second_order_in_space_and_time(name, space):
    exact, size, equation, more = CASES[name]
    cells, errors = np.array([16, 32, 64]), []
    for count in cells:
        mesh, settings = box(size=size, points=count + 1), settings_for(space)
        simulator = simulator_of(
            mesh, equation, 0.5, 0.25 / count, settings, scheme="midpoint", **more
        )
        inside = np.random.default_rng(0).uniform(0, size, (3000, len(size)))
        found = simulator.space.probe(inside)[0] @ film(simulator)[-1, : len(exact), :, 0].T
        wanted = np.column_stack([sample(it, inside, t=0.5) for it in exact.values()])
        errors.append(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
    assert slope(1 / cells, errors) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 1e-3


@pytest.mark.parametrize("space", SPACES)
def test_a_coarse_mesh_carries_a_front_with_no_wiggles(space):
    simulator = simulator_of(
        *(
            mesh_for(space, [2.0, 1.0], 11),
            Heat(diffusivity=1e-4, velocity=[1, "0.4 * x"]),
            4.0,
            0.02,
        ),
        settings_for(space),
        boundaries=[Dirichlet(on=["xmax", "ymin"]), Dirichlet(on="xmin", value="y > 0.2")],
    )
    frames = film(simulator, every=1)
    assert frames.min() > -1e-9 and frames.max() < 1 + 1e-9
    assert simulator.space.probe(np.array([[1.0, 0.8]]))[0] @ frames[-1, 0] > 0.9


@pytest.mark.parametrize("engine", ENGINES)
def test_steel_that_is_only_heated_dips_unless_it_is_lumped(engine):
    problem = rod(
        mesh=box(size=[0.2, 0.1], points=(9, 5)),
        equation=Heat(conductivity=45.0, capacity=3.8e6),
        duration=5.0,
        time_step=1.0,
        start=Start(value=20.0),
        boundaries=[],
        actuators=[iv.Actuator(boundary="xmin", min=1e6, max=2e6)],
        targets=[iv.Target(value=30.0, tolerance=1.0)],
    )
    for lumped in (False, True):
        run = iv.train(problem, iterations=0, lumped=lumped, engine=engine, **QUIET)
        assert (run.field().min() > 19.999) == lumped
        assert any("--lumped" in it for it in run.summary["warnings"]) != lumped


def test_an_axisymmetric_part_takes_its_total_power_and_its_noise_by_volume():
    volume = np.pi * 0.3**2 * 0.2
    simulator = simulator_of(
        *(
            box(size=[0.3, 0.2], points=5),
            Heat(conductivity=1.0, capacity=7.0),
            2.0,
            1.0,
            settings_for("skfem"),
        ),
        axisymmetric=True,
        actuators=[iv.Actuator(center=(0.1, 0.1), width=0.1, total=True)],
        noise=iv.Noise(rho=4.0),
    )
    heat = 7 * simulator.space.mass.sum(axis=0) @ film(simulator, 20_000, control=5.0)[-1, 0]
    assert (heat.mean(), heat.var()) == pytest.approx((5 * 2, 2 * volume / 4), rel=0.03)


@pytest.mark.parametrize("space", SPACES)
def test_one_input_drives_a_wall_an_ambient_value_and_a_source(space):
    """−u'' = 2a, with u(0) = 10 + a and u'(1) = 4 (3a − u(1)), for a = 2."""
    simulator = simulator_of(
        *(mesh_for(space, [1.0], 41), Heat(heating="2 * a"), 3e6, 1e6, settings_for(space)),
        actuators=[iv.Actuator(name="a")],
        boundaries=[
            Dirichlet(on="xmin", value="10 + a"),
            Robin(on="xmax", transfer=4, ambient="3 * a"),
        ],
    )
    x = simulator.space.nodes[:, 0]
    assert simulator.plant.dynamics.terms is None
    np.testing.assert_allclose(
        film(simulator, control=2.0)[-1, 0, :, 0], 12 - 2.4 * x - 2 * x**2, atol=1e-5
    )


def test_an_input_may_multiply_the_field():
    valve = simulator_of(
        *(box(size=[1.0], points=3), Heat(heating="-fan * u"), 1.0, 0.001, settings_for("fd")),
        actuators=[iv.Actuator(name="fan", min=0.5, max=3.0)],
        start=Start(value=1.0),
    )
    assert film(valve, control=2.0)[-1, 0, 0] == pytest.approx(np.exp(-2), rel=0.01)
    assert final(valve) == pytest.approx(
        np.exp(-0.5), rel=0.01
    )  # Even at rest it keeps its bounds.


@pytest.mark.parametrize("field", [None, "b"])
def test_noise_causes_the_fluctuation_that_is_asked_for(field):
    system = iv.System(
        unknowns={"a": {"diffusivity": 0.1}, "b": {"conductivity": 2e5, "capacity": 1e6}}
    )
    noise = iv.Noise(fluctuation=0.25, fields=[field] if field else [], correlation_length=0.05)
    simulator = iv.make_env(rod(equation=system, noise=noise))._batch._simulator
    sizes = film(simulator, 4000, seed=5)[-1].var(axis=2) @ simulator.plant.display.volumes
    sizes = np.sqrt(sizes / simulator.plant.display.volumes.sum())
    assert sizes == pytest.approx([0, 0.25] if field else [0.25, 0], abs=0.008)


def test_with_a_tolerance_noise_may_be_left_out():
    parts = {
        "actuators": [iv.Actuator(formula=1, size=5)],
        "targets": [iv.Target(value=1, tolerance=0.1)],
    }
    assert (rod().noise.rho, rod(**parts).noise.rho) == (10, np.inf)
    assert not iv.train(rod(**parts), iterations=0, **QUICK).field(controlled=False).any()
