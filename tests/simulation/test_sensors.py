"""Each sensor's own noise, lag and range, and timing that differs between rollouts."""

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUICK, QUIET, rod

TWO = [0.3, 0.7]


def ramp(**changes):
    """The field is the integral of the input."""
    values = {"equation": iv.Heat(diffusivity=1.0), "boundaries": [], "duration": 1.0}
    values |= {"actuators": [iv.Actuator(name="push", formula=1.0)], "noise": iv.Noise(rho=np.inf)}
    return rod(**(values | changes))


def readings(problem, **more):
    return iv.simulate(problem, {"push": 1.0}, verbose=False, **more).readings[:, :, 0]


def test_each_has_its_own_lag_noise_and_range():
    sensors = iv.Sensors(
        points=[0.2, 0.4, 0.6], lag=[0.2, 0, 0], noise=[0, 0.1, 0], max=["inf", "inf", 0.5]
    )
    found, t = readings(ramp(sensors=sensors), rollouts=200), np.linspace(0, 1, 51)
    assert found[0, :, 0] == pytest.approx(t + 0.2 * np.expm1(-t / 0.2), abs=1e-9)
    assert (found[..., 1] - t).std() == pytest.approx(0.1, rel=0.05)
    assert found[0, :, 2] == pytest.approx(t.clip(max=0.5))


@pytest.mark.parametrize("device", ["auto", "cpu"])
@pytest.mark.parametrize("period", [None, 0.1])
def test_a_rollout_with_drawn_timing_is_that_of_fixed_timing(device, period):
    ends = {"min": 0.0, "max": 0.15}
    problem = ramp(
        parameters={"a": ends, "b": ends, "c": ends},
        control=iv.Control(period=period, delay="a", lag="b"),
        sensors=iv.Sensors(
            points=[0.1, 0.2, 0.3, 0.4], lag=["c", 0, 0, 0], bias=[0, "a", "b", "c"]
        ),
    )
    steer = lambda _, t: np.cos(7 * t)  # noqa: E731
    for own in iv.simulate(problem, steer, rollouts=3, device=device, **QUIET).readings[:, :, 0]:
        fixed = dict(zip("abc", own[0, 1:].tolist(), strict=True))
        assert np.allclose(
            iv.simulate(problem, steer, parameters=fixed, **QUIET).readings[0, :, 0], own
        )


def test_the_optimum_knows_of_lags_and_of_each_noise():
    def best(**sensors):
        problem = rod(
            sensors=iv.Sensors(**sensors), noise=iv.Noise(rho=0.5), start=iv.Start(noise=0.5)
        )
        return iv.train(problem, iterations=0, **QUICK).summary["sensor_optimal_objective"]

    alone = best(points=TWO[:1], noise=0.05)
    assert best(points=TWO, noise=[0.05, 1e3]) == pytest.approx(alone, rel=1e-5)
    assert best(points=TWO, noise=0.05, lag=[1e-9, 1e9]) == pytest.approx(alone, rel=0.01)
    assert best(points=TWO, noise=0.05) < best(points=TWO, noise=0.05, lag=0.1)


@pytest.mark.slow
def test_a_policy_reaches_that_optimum_through_lagging_sensors():
    sensors = iv.Sensors(points=TWO, noise=[0.02, 0.1], lag=[0.1, 0.03])
    summary = iv.train(
        rod(sensors=sensors, noise=iv.Noise(rho=0.5), training=iv.Training()),
        time_input=True,
        **QUICK,
    ).summary
    assert summary["objective"] == pytest.approx(summary["sensor_optimal_objective"], rel=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": {"points": TWO, "noise": [1, 2, 3]}}, "one noise, or one for each"),
        ({"sensors": {"points": TWO, "names": ["a"]}}, "1 names, and 2 sensors"),
        ({"sensors": {"points": TWO, "names": ["a", "a"]}}, "two sensors are called 'a'"),
        ({"sensors": {"points": TWO, "names": ["a", "push"]}}, "an actuator's name too"),
        ({"sensors": {"points": TWO, "min": [0, 5], "max": 3}}, "less than max"),
        ({"sensors": {"points": TWO, "lag": -1}}, "greater than or equal to 0"),
        ({"sensors": {"points": TWO, "noise": "k"}}, "only numbers"),
        ({"control": {"delay": "t"}}, "unknown range 't'"),
        ({"control": {"lag": "k"}, "parameters": {"k": {"min": -1, "max": 1}}}, "not negative"),
        ({"control": {"delay": "k"}, "parameters": {"k": {"min": 0, "max": 2}}}, "shorter than"),
        ({"actuators": [{"formula": 1, "max": 1, "safe": 2}]}, "safe must lie between"),
        ({"units": {"tme": "s"}}, "'time'"),
    ],
)
def test_what_cannot_be_is_refused(changes, message):
    with pytest.raises(iv.InputError, match=message):
        ramp(**changes)


def test_a_sound_sensor_at_its_rail_is_warned_of():
    sensors = iv.Sensors(points=TWO, names=["left", "right"], min=[-9, 0])
    warnings = iv.train(ramp(sensors=sensors), iterations=1, **QUICK).summary["warnings"]
    assert any("'right' reaches its min or max in 100%" in it for it in warnings)
