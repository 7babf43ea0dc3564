"""Prices, windows, means, fluxes and limits: their costs, their optima, and what is reported."""

from pathlib import Path

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem import Actuator, Dirichlet, Heat, Target
from idvrl_fem.rollout.rollouts import roll_out
from tests.helpers import (
    ENGINES,
    QUICK,
    QUIET,
    idvrl,
    rod,
    settings_for,
    simulate,
    simulator_of,
    slope,
)

BUMPS = [Actuator(center=0.3, width=0.1), Actuator(center=0.7, width=0.1)]
SPOT = {"lower": 0.4, "upper": 0.6}
LINEAR = {
    "prices": {
        "actuators": [BUMPS[0].replace(price=0.01, change_price=1e-4), BUMPS[1].replace(size=20)]
    },
    "windows": {
        "targets": [
            Target(**SPOT, value=1.0, weight=2000.0, after=0.1, until=0.2),
            Target(value="-x", weight=300.0, at_end=True),
        ]
    },
    "mean and flux": {
        "targets": [
            Target(measure="mean", value="3 * t", weight=2000.0),
            Target(measure="flux", boundary="xmin", value=-1.0, weight=300.0),
        ]
    },
    "walls": {
        "equation": Heat(diffusivity=0.5, velocity=1.0, heating="5 * sin(9 * t)"),
        "boundaries": [
            Dirichlet(on="xmin", value="wall + t"),
            iv.Robin(on="xmax", transfer=3.0, ambient="air - wall"),
        ],
        "actuators": [Actuator(name="wall", size=3.0), Actuator(name="air", size=5.0)],
        "targets": [
            Target(**SPOT, value=[[0, 0], [0.2, 1], [0.4, 0.5]], tolerance=0.1),
            Target(measure="flux", boundary="xmin", value=1.0, tolerance=3.0),
        ],
    },
    "system": {
        "equation": iv.System(
            unknowns={"a": {"source": "4 * b"}, "b": {"diffusivity": 0.1, "source": "3 * (a - b)"}}
        ),
        "targets": [Target(field="b", value=1.0, weight=2000.0)],
    },
    "wave": {"equation": iv.Wave(), "boundaries": [iv.Neumann(on="xmax", flux="-v")]},
    "timing": {"control": iv.Control(period=0.04, delay=0.05, lag=0.03)},
}


def linear(name, **more):
    settings = iv.Training(engine="skfem", precision="float64", time_input=True)
    given = {
        "training": settings,
        "noise": iv.Noise(rho=3.0),
        "start": iv.Start(value="x", noise=0.1),
    }
    return rod(**(given | LINEAR[name] | more))


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize("name", LINEAR)
def test_without_noise_the_optimum_is_the_least_squares_one(name, scheme):
    """The objective is then a quadratic in all the controls, which rollouts give."""
    problem = linear(name, scheme=scheme, noise=iv.Noise(rho=np.inf), start=iv.Start(value="x"))
    simulator = simulate(problem)
    basis = np.eye(count := 2 * simulator.steps)

    def objectives(schedules):
        steps = schedules.reshape(len(schedules), -1, 2)
        return roll_out(simulator, lambda k, _: steps[:, k], 0, range(len(steps))).objectives

    zero, up, down = (objectives(it * basis) for it in (0, 1, -1))
    pairs = objectives((basis[:, None] + basis).reshape(-1, count)).reshape(count, count)
    hessian, gradient = pairs - up - up[:, None] + zero, (up - down) / 2
    least = zero[0] - gradient @ np.linalg.solve(hessian, gradient) / 2
    assert iv.optimal_controller(problem).objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("name", LINEAR)
def test_with_noise_the_optimum_is_what_its_law_costs_and_the_learner_finds_it(name):
    problem = linear(name)
    simulator, law, memory = simulate(problem), iv.optimal_controller(problem), None

    def best(step, _):
        nonlocal memory
        values = simulator.plant.display.nodal_values(simulator.states()).transpose(2, 0, 1)
        controls = law(
            values.reshape(-1, *simulator.plant.display.field_shape), step * problem.period, memory
        )
        controls, memory = controls if isinstance(controls, tuple) else (controls, None)
        return controls

    assert roll_out(simulator, best, 0, range(10_000)).objectives.mean() == pytest.approx(
        law.objective, rel=0.01
    )
    summary = iv.train(problem, iterations=12, **QUICK).summary
    assert summary["objective"] == pytest.approx(law.objective, rel=0.02)
    assert summary["schedule_objective"] > 1.001 * law.objective


@pytest.mark.parametrize("engine", ENGINES)
def test_a_flux_converges_at_second_order(engine):
    """With w = u + 4u² = exp(−t) sin(x), the flux in at x = 0 is −exp(−t) for each unit of y."""
    cells, errors, exact = np.array([8, 16, 32]), [], "(sqrt(1 + 16 * exp(-t) * sin(x)) - 1) / 8"
    for count in cells:
        simulator = simulator_of(
            iv.box(size=[2.0, 3.0], points=(count + 1, 4)),
            *(Heat(conductivity="1 + 8 * u", capacity="1 + 8 * u"), 0.5, 0.1 / count),
            settings_for(engine),
            scheme="midpoint",
            start=iv.Start(value=exact.replace("-t", "0")),
            boundaries=[Dirichlet(on=["xmin", "xmax"], value=exact)],
            targets=[
                Target(
                    measure="flux",
                    boundary="xmin",
                    value=f"-3 * exp({0.05 / count} - t)",
                    at_end=True,
                )
            ],
        )
        done = roll_out(simulator, lambda *_: np.zeros((1, 1)), 0, range(1))
        errors.append(np.sqrt(done.objectives[0]))
    assert slope(1 / cells, errors) > 1.7
    assert errors[-1] < 2e-3


def cup(**changes):
    """One temperature, with u' = input − u."""
    parts = {"mesh": iv.box(size=[2.0], points=3), "equation": Heat(loss=1.0), "boundaries": []}
    return rod(
        **(parts | {"duration": 4.0, "time_step": 0.05, "training": iv.Training()} | changes)
    )


def test_results_come_in_the_users_units():
    problem = cup(
        actuators=[Actuator(name="heater", formula=1.0, min=20.0, max=20.001)],
        targets=[Target(name="warm", value=19.0, tolerance=1.0), Target(name="safe", max=15.0)],
        scheme="midpoint",
    )
    run = iv.train(problem, iterations=0, engine="skfem", verbose=False)
    (warm, safe), [heater], last = (
        run.summary["targets"],
        run.summary["actuators"],
        20 * (1 - np.exp(-4)),
    )
    assert warm["met"] and warm["settling_time"] == pytest.approx(np.log(10), abs=0.05)
    assert [warm["overshoot"], warm["final_error"]] == pytest.approx([last - 19] * 2, abs=0.01)
    assert (safe["broken"], safe["highest"]) == pytest.approx((1, last), abs=0.01)
    assert [heater["peak"], heater["energy"]] == pytest.approx([20, 20 * 2 * 4], rel=1e-3)
    assert any("limit of 'safe' was broken in 100%" in it for it in run.summary["warnings"])
    table = np.loadtxt(run.path / "errors.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 3], np.abs(1 - 20 * np.exp(-table[:, 0])), atol=0.01)
    assert (run.path / "errors.png").is_file()


def test_a_band_is_kept_at_the_least_effort():
    targets = [Target(min=10.0, max=14.0, tolerance=0.5, after=2.0)]
    run = iv.train(
        cup(actuators=[Actuator(formula=1.0, min=0.0, max=30.0)], targets=targets),
        iterations=10,
        **QUICK,
    )
    [band] = run.summary["targets"]
    assert band["broken"] == 0 and band["highest"] < 11.5
    assert run.summary["actuators"][0]["time_at_bound"] < 2


@pytest.mark.parametrize(
    ("greatest", "verdict"), [(30, "can be reached"), (15, "Widen the bounds of heater")]
)
def test_check_says_whether_a_target_can_be_reached(greatest, verdict, tmp_path):
    (tmp_path / "cup.toml").write_text(
        "mesh = { size = [1.0], points = 3 }\nduration = 6\ntime_step = 0.1\n"
        'equation = { type = "heat", loss = 1, heating = "heater" }\n'
        f'actuators = [{{ name = "heater", min = 0, max = {greatest} }}]\n'
        "targets = [{ value = 20, tolerance = 1 }]\n"
    )
    result = idvrl("check", "cup.toml", "--no-plots", "--engine=skfem")
    assert verdict in result.output
    assert ("an error of 5.1" in result.output) == (greatest == 15)


@pytest.mark.parametrize(
    ("name", "count", "engine"),
    [
        pytest.param("wafer", 4, "firedrake", marks=pytest.mark.firedrake),
        pytest.param("hot_bracket", 9, "firedrake", marks=pytest.mark.firedrake),
    ],
)
@pytest.mark.slow
def test_the_examples_in_si_units_meet_their_tolerances_and_limits(name, count, engine):
    run = iv.train(iv.load_problem(name), iterations=count, engine=engine, **QUIET)
    for target in run.summary["targets"]:
        assert target["met"] if "met" in target else target["broken"] == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"targets": [{"value": 1, "tolerance": 1}]}, "usual `size`"),
        (
            {"targets": [{"value": 1, "tolerance": 1, "weight": 5}]},
            "only one of tolerance and weight",
        ),
        ({"targets": [{"measure": "flux", "value": 1}]}, "needs a boundary"),
        ({"targets": [{"value": 1, "after": 5}]}, "never counts"),
        ({"actuators": [{"name": "wall"}]}, "use its name in a formula"),
        ({"boundaries": [Dirichlet(on="xmin", value="u")]}, "cannot depend on u"),
        ({"equation": Heat(velocity=[1, 2])}, "velocity has 2 entries"),
        ({"equation": Heat(heating="powr"), "parameters": {"power": 1}}, "power"),
        ({"parameters": {"a": "b", "b": "2 * a"}}, "defined by itself"),
        ({"parameters": {"t": 1}}, "'t' is taken"),
        ({"equation": iv.Burgers(), "axisymmetric": True}, "no axisymmetric form"),
        ({"control": {"period": 0.03}}, "whole number of time steps"),
    ],
)
def test_mistakes_are_named(changes, cause):
    with pytest.raises(iv.InputError, match=cause):
        simulate(rod(**changes))


def test_a_flow_drags_its_walls_and_its_pressure_can_be_read():
    """Poiseuille's flow, driven by its inlet: the walls bear what the pressure loses."""
    Path("channel.toml").write_text("""
        format = 2
        mesh = { size = [2.0, 1.0], points = [17, 5] }
        duration = 0.5
        time_step = 0.05
        equation = { type = "navier_stokes", viscosity = 0.5 }
        start = { value = { u = "y * (1 - y)" } }
        boundaries = [
            { type = "dirichlet", on = ["xmin", "ymin", "ymax"] },
            { type = "dirichlet", on = "xmin", field = "u", value = "(1 + more) * y * (1 - y)" },
        ]
        actuators = [{ name = "more" }]
        targets = [
            { measure = "force", field = "u", boundary = "ymin", value = 0.0 },
            { measure = "force", field = "v", boundary = "ymin", value = 0.0 },
        ]
        sensors = { fields = "p", points = [[0.5, 0.3]] }
    """)
    problem = iv.load_problem("channel.toml")
    summary = iv.train(problem, iterations=0, **QUICK).summary
    # The node at the corner also feels the pressure on the inlet, over a sixth of an edge.
    forces = [target["uncontrolled"] for target in summary["targets"]]
    assert forces == pytest.approx([1 - 2 / 24, -2], rel=1e-3)
    simulator = simulate(problem.replace(training={"engine": "skfem"}))
    simulator.reset(0, range(2))
    assert simulator.step(np.zeros((2, 1)))[0][0, 0, 0] == pytest.approx(1.5, rel=1e-3)
    with pytest.raises(iv.InputError, match="needs a flow"):
        rod(targets=[iv.Target(measure="force", boundary="xmin", value=0)])
