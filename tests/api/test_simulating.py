"""Running a plant without training."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUICK, idvrl, rod

TANK = """
format = 3
mesh = { size = [1.0], points = 5, origin = [2.0] }
duration = 4.0
time_step = 0.5
parameters = { leak = 0.0 }
equation = { type = "heat", diffusivity = 50.0, loss = "leak" }
start = { value = 1.0 }
sensors = { points = [2.5], boundaries = ["xmax"] }
"""
HEATERS = 'actuators = [{ name = "a", formula = 1, max = 3 }, { name = "=b", formula = 2 }]'


def tank(more=HEATERS):
    Path("tank.toml").write_text(TANK + more)
    return iv.load_problem("tank.toml")


def test_a_plant_needs_no_task_to_run_but_does_to_train():
    found = iv.simulate(problem := tank(""), parameters={"leak": 0.1}, **QUICK)
    np.testing.assert_allclose(found.times, np.arange(9) / 2)
    np.testing.assert_allclose(found.field("u")[:, 0], 1.05 ** -np.arange(9))
    assert (found.nodes[0], found.readings.shape, found.controls.shape) == (
        2,
        (1, 9, 1, 2),
        (1, 8, 0),
    )
    assert (found.objective, found.objective_stderr, found.warnings) == (0, 0, [])
    assert "can be simulated" in idvrl("check", "tank.toml", "--engine=skfem").stdout
    for job in (iv.train, iv.make_env, iv.optimal_controller):
        with pytest.raises(iv.InputError, match="actuators: control needs at least one"):
            job(problem)
        with pytest.raises(iv.InputError, match="targets: control needs at least one"):
            job(tank())
    assert not Path("runs").exists()


def test_inputs_keep_their_integrals_and_their_bounds():
    pulse = [[1.1, 0], [1.1, 10], [1.2, 10], [1.2, 0]]
    found = iv.simulate(tank(), {"a": "t", "=b": pulse}, **QUICK)
    np.testing.assert_allclose(found.field()[-1], 1 + (4.5 + 3) + 2 * 1)
    assert "held to its bound of 3" in found.warnings[0]


def test_a_function_is_called_once_a_period_for_all_rollouts():
    calls = []

    def thermostat(readings, t):
        calls.append((readings.shape, t))
        return np.stack([5 - readings[:, 0, 0], 0 * readings[:, 0, 1]], axis=1)

    found = iv.simulate(tank(), thermostat, rollouts=3, **QUICK)
    assert calls == [((3, 1, 2), k / 2) for k in range(8)]
    np.testing.assert_allclose(
        found.controls[..., 0], (5 - found.readings[:, :-1, 0, 0]).clip(max=3)
    )
    assert found.field()[-1] == pytest.approx(5, abs=0.03)


def test_a_function_that_holds_an_unstable_plant_is_not_blamed():
    unstable = tank(HEATERS + "\ntargets = [{ value = 0 }]").replace(time_step=0.02)
    found = iv.simulate(
        unstable, lambda y, t: -6 * y[:, 0, :1] * [1, 0], parameters={"leak": -3}, **QUICK
    )
    assert found.warnings == []


@pytest.mark.parametrize(
    ("controller", "more", "cause"),
    [
        ({"c": 1}, {}, "unknown actuator 'c'"),
        ({"a": "u"}, {}, "only on t"),
        ({"a": "log(1 - t)"}, {}, "not finite after t = 1"),
        ({"a": None}, {}, "the input 'a'"),
        (lambda y, t: np.zeros(5), {}, r"shaped \(rollouts, actuators\)"),
        (lambda y, t: None, {}, "NaN or None"),
        (3.0, {}, "a controller is"),
        ("none.csv", {}, "cannot read"),
        (None, {"rollouts": 0}, "rollouts"),
        (None, {"rollouts": 10**9}, "limit"),
        (None, {"iterations": 3}, "unknown setting"),
    ],
)
def test_a_mistake_is_named(controller, more, cause):
    with pytest.raises(iv.InputError, match=cause):
        iv.simulate(tank(), controller, **QUICK | more)


@pytest.mark.parametrize("control", [{}, {"period": 0.04, "delay": 0.03}])
def test_a_run_and_the_optimum_give_their_objectives(control):
    problem = rod(control=control)
    run, best = iv.train(problem, iterations=3, **QUICK), iv.optimal_controller(problem)
    for controller, objective, error in (
        (run, run.summary["objective"], run.summary["objective_stderr"]),
        (best, best.objective, 0.0),
    ):
        found = iv.simulate(problem, controller, rollouts=2000, **QUICK)
        assert abs(found.objective - objective) < 4 * np.hypot(found.objective_stderr, error)
        assert found.objective_stderr < 0.02 * objective
    quiet = problem.replace(noise={"rho": np.inf})
    best = iv.optimal_controller(quiet)
    assert iv.simulate(quiet, best, **QUICK).objective == pytest.approx(best.objective, rel=1e-9)
    with pytest.raises(iv.InputError, match="acts every"):
        iv.simulate(rod(time_step=0.01), run, **QUICK)
    with pytest.raises(iv.InputError, match="never replaces"):
        iv.simulate(problem, run, out=run.path, overwrite=True, **QUICK)


def test_the_command_takes_a_log_and_writes_its_files():
    tank()
    Path("log.csv").write_text(",Time,A (W),unused\n0,10:00:00,0,7\n1,10:00:04,2,7\n")
    command = "simulate", "tank.toml", "--inputs", "log.csv", "--out", "out", "--engine=skfem"
    done = idvrl(*command)
    assert done.exit_code == 0
    assert "no column for =b" in done.stderr
    head, *rows = csv.reader(Path("out/readings.csv").read_text().splitlines())
    assert head == ["t", "u at x = 2.5", "u on xmax"]
    np.testing.assert_allclose(np.array(rows[-1], dtype=float), [4, 5, 5])
    assert '"\'=b"' in Path("out/controls.csv").read_text()
    np.testing.assert_allclose(meshio.read("out/paraview/frame_0008.vtu").point_data["u"], 5)
    pictures = {it.name for it in Path("out").glob("*.[pg]??")}
    assert pictures == {"field.png", "field.gif", "readings.png", "controls.png", "fields.pvd"}
    assert idvrl(*command).exit_code == 2
    assert idvrl(*command, "--overwrite", "--no-plots", "--rollouts=2").exit_code == 0
    assert Path("out/readings.csv").read_text().startswith('"rollout","t"')
    assert not Path("out/readings.png").exists()
