"""An input's value before t = 0."""

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUICK, rod


def jacketed(shift, **more):
    jacket = iv.Actuator(name="jacket", min=100 - shift, max=380 - shift, max_rate=40, **more)
    return rod(
        duration=2.0,
        time_step=0.05,
        equation=iv.Heat(diffusivity=0.2, heating="jacket - u"),
        boundaries=[],
        start=iv.Start(value=320 - shift),
        actuators=[jacket],
        targets=[iv.Target(value=330 - shift, tolerance=1.0)],
    )


def test_a_shifted_problem_runs_the_same():
    high, low = (
        iv.simulate(jacketed(it, start=300 - it), {"jacket": 340 - it}, **QUICK) for it in (0, 300)
    )
    np.testing.assert_allclose(high.field() - 300, low.field(), atol=1e-8)
    np.testing.assert_allclose(high.controls[0, :3, 0], [302, 304, 306])
    assert not any("assumed" in it for it in high.warnings)


def test_an_assumed_start_is_told(capsys):
    assert "assumed to be 100" in " ".join(iv.simulate(jacketed(0), **QUICK).warnings)
    iv.simulate(jacketed(300), engine="skfem")
    assert "assumed to be 0" in capsys.readouterr().out
    with pytest.raises(iv.InputError, match="between min and max"):
        jacketed(0, start=20)


def test_it_is_under_way_through_a_delay_and_has_warmed_the_plant():
    heater = iv.Actuator(formula=1.0, start=5.0)
    problem = rod(actuators=[heater], boundaries=[], noise=iv.Noise(rho=np.inf))
    delayed = iv.simulate(problem.replace(control=iv.Control(delay=0.1)), **QUICK)
    np.testing.assert_allclose(delayed.field()[-1], 5 * 0.1)
    warm = problem.replace(equation=iv.Heat(loss=10.0), start=iv.Start(warm_up=4.0))
    np.testing.assert_allclose(iv.simulate(warm, **QUICK).field()[0], 0.5, rtol=1e-6)


def test_the_optimum_the_learner_and_the_stored_policy_agree_on_it():
    heater = iv.Actuator(center=0.5, width=0.1, change_price=1e-4, start=40.0)
    summary = iv.train(rod(actuators=[heater]), time_input=True, iterations=15, **QUICK).summary
    assert summary["objective"] == pytest.approx(summary["optimal_objective"], rel=0.02)
    run = iv.train(jacketed(0, start=300), iterations=3, **QUICK)
    assert iv.load_policy(run)(run.field()[0])[0] == pytest.approx(302)
