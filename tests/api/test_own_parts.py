"""One's own cost, start, network and earlier run."""

import numpy as np
import pytest
import torch

import idvrl_fem as iv
from idvrl_fem.model.problem_file import changed_problem
from tests.helpers import QUICK, idvrl, rod

pytestmark = pytest.mark.usefixtures("few_rollouts")
QUIET = {"noise": iv.Noise(rho=np.inf), "boundaries": []}


@pytest.mark.parametrize(
    ("target", "wanted"),
    [
        ({"cost": "abs(u - 5)", "weight": 2.0}, 2 * 2 * 0.4),
        ({"cost": "u * x", "lower": 0.2, "upper": 0.6}, 3 * 0.16 * 0.4),
        ({"cost": "u * t", "boundary": "xmax", "at_end": True}, 3 * 0.4),
        ({"cost": "-u", "after": 0.3}, -3 * 0.1),
    ],
)
def test_a_cost_is_integrated_over_its_shape_and_its_window(target, wanted):
    problem = rod(start=iv.Start(value=3.0), targets=[iv.Target(**target)], **QUIET)
    assert iv.simulate(problem, **QUICK).objective == pytest.approx(wanted)


def test_a_squared_cost_reaches_the_optimum_and_an_absolute_one_its_own():
    shape, options = {"lower": 0.4, "upper": 0.6}, QUICK | {"iterations": 30, "time_input": True}
    squared, absolute = (
        rod(targets=[iv.Target(cost=it, weight=2000.0, **shape)])
        for it in ("(u - 1)^2", "abs(u - 1)")
    )
    first, second = iv.train(squared, **options), iv.train(absolute, **options)
    best = iv.optimal_controller(rod(), engine="skfem").objective
    assert first.summary["objective"] == pytest.approx(best, rel=0.05)
    ours, theirs = (iv.simulate(absolute, it, rollouts=200, **QUICK) for it in (second, first))
    assert ours.objective < theirs.objective
    assert idvrl("check", second.path, "--no-plots").exit_code == 0
    with pytest.raises(iv.InputError, match="not finite at the start"):
        iv.simulate(rod(targets=[iv.Target(cost="log(u)")]), **QUICK)


@pytest.mark.parametrize("changes", [{}, {"degree": 2}, {"resolution": 33}, {"backend": "fd"}])
def test_an_array_is_its_formula_on_any_discretization(changes):
    x = rod().mesh.points[:, 0]
    found = [
        iv.simulate(
            rod(start=iv.Start(value=start), targets=[iv.Target(value=wanted)]),
            verbose=False,
            **changes,
        )
        for start, wanted in (("abs(x - 0.5)", "2 * x"), (np.abs(x - 0.5), 2 * x))
    ]
    np.testing.assert_allclose(found[0].field(), found[1].field(), atol=1e-12)
    assert found[0].objective == pytest.approx(found[1].objective)


def test_a_run_starts_where_another_ended_and_keeps_that():
    last = iv.train(rod(), iterations=1, **QUICK).field()[-1]
    problem = rod(start=iv.Start(value={"u": last}), targets=[iv.Target(value=last, weight=9.0)])
    run = iv.train(problem, "run", iterations=1, **QUICK)
    np.testing.assert_allclose(iv.evaluate(run, resolution=33, **QUICK).field()[0, ::2], last)
    assert len(iv.train(problem, "run", resume=True, iterations=2, **QUICK).history) == 2
    with pytest.raises(iv.InputError, match="16 numbers, and the mesh 17"):
        rod(start=iv.Start(value=last[1:]))
    with pytest.raises(iv.InputError, match="not finite"):
        iv.Start(value=last * np.nan)


def layer(inputs=64, outputs=2):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(inputs, outputs))


def test_ones_own_network_gets_a_memory_on_request():
    problem = rod(control=iv.Control(delay=0.1))
    options = QUICK | {"iterations": 20, "time_input": False}
    plain = iv.train(problem, network=layer(), **options)
    assert any('policy="rnn"' in it for it in plain.summary["warnings"])
    assert iv.load_policy(plain, network=layer())(plain.field()[0]).shape == (2,)
    own, ours = (iv.train(problem, network=it, policy="rnn", **options) for it in (layer(), None))
    assert own.summary["objective"] < 1.05 * ours.summary["objective"]
    assert iv.load_policy(own, network=layer())(own.field()[0])[1].numel() > 0


class Wrapped(torch.nn.Module):
    def __init__(self, change):
        super().__init__()
        self.inner, self.change = layer(), change

    def forward(self, readings):
        return self.change(self.inner(readings))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: layer, "torch.nn.Module"),
        (lambda: layer(5), "must map"),
        (lambda: layer(outputs=1), r"gives \('batch', 1\)"),
        (lambda: layer().requires_grad_(False), "frozen"),
        (lambda: Wrapped(lambda it: it.detach()), "detach"),
        (lambda: Wrapped(lambda it: (it, it)), "must map"),
        (lambda: Wrapped(lambda it: it / 0), "not finite"),
    ],
)
def test_a_network_that_cannot_be_used_is_refused(make, cause):
    with pytest.raises(iv.InputError, match=cause):
        iv.train(rod(), network=make(), **QUICK)


@pytest.mark.parametrize("kind", ["fnn", "rnn", "own"])
def test_training_starts_from_an_earlier_policy_also_on_another_mesh(kind):
    def options():
        own = {"network": layer()} if kind == "own" else {}
        return QUICK | own

    form = {} if kind == "own" else {"policy": kind, "time_input": True}
    first = iv.train(rod(), iterations=10, **form, **options())
    other = rod(equation=iv.Heat(diffusivity=0.6))
    before = iv.evaluate(first, problem=other, resolution=25, **options()).summary["objective"]
    for count, bound in ((0, 1e-3), (3, 0.05)):
        run = iv.train(other, start_from=first.path, resolution=25, iterations=count, **options())
        assert run.summary["objective"] < (1 + bound) * before
        assert count or run.summary["objective"] == pytest.approx(before, rel=bound)
    more = iv.train(other, run.path, resume=True, resolution=25, iterations=4, **options())
    assert len(more.history) == 4


def test_an_earlier_run_that_does_not_fit_or_is_not_named():
    network = layer()
    first = iv.train(rod(), network=network, iterations=1, **QUICK)
    again = iv.train(rod(), network=network, iterations=1, **QUICK)
    assert any("give start_from" in it for it in again.summary["warnings"])
    with pytest.raises(iv.InputError, match="keep the sensors"):
        iv.train(
            rod(actuators=[iv.Actuator(formula=1)]), network=network, start_from=first, **QUICK
        )
    timed = iv.train(rod(), time_input=True, iterations=8, **QUICK)
    longer = iv.train(rod(duration=0.6), start_from=timed, iterations=0, **QUICK).summary
    assert longer["objective"] < 0.6 * longer["uncontrolled_objective"]


def test_any_key_can_be_set():
    problem = rod(parameters={"k": 0.5}, actuators=[iv.Actuator(name="q", formula=1)])
    changes = {"noise.rho": "1e2", "k": ".25", "actuators.q.max": "3", "targets[0].value": "2 * k"}
    changes |= {"mesh.points": "9", "equation.loss": "1", "sensors.points": "[0.5]"}
    found = changed_problem(problem, changes)
    assert (found.noise.rho, found.parameters, found.actuators[0].max) == (100, {"k": 0.25}, 3)
    assert (found.targets[0].value, len(found.mesh.points)) == ("2 * k", 9)
    assert (found.equation, found.sensors.count) == (iv.Heat(diffusivity=0.5, loss=1.0), 1)
    options = ["--engine=skfem", "--iterations=0", "--no-plots", "--out=run", "--set"]
    for text, cause in [
        ("noise.roh=1", "rho"),
        ("actuators.7.max=1", "unknown entry"),
        ("duration.x=1", "has no keys"),
        ("noise.rho=0,5", "decimal comma"),
        ("parameters.k=1", "unknown parameter"),
    ]:
        result = idvrl("train", "two_materials", *options, text)
        assert (result.exit_code, cause in result.stderr) == (2, True)
    assert idvrl("train", "heat1d", *options, "noise.rho=100").exit_code == 0
    assert iv.Run("run").summary["rho"] == 100
