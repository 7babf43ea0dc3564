"""A step that is replayed from a tape equals the step that Python runs."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import idvrl_fem as iv
from idvrl_fem.compute.tracing import Tape, Traced, Untraceable
from idvrl_fem.rollout.rollouts import roll_out
from tests.helpers import rod, simulate

RANGES = {"k": {"min": 0.4, "max": 0.6}, "r": {"min": 1, "max": 2, "seen": True, "jumps": 2}}
PUMP = [iv.Actuator(name="pump", min=-3, max=3), iv.Actuator(center=0.5, width=0.1)]
CASES = {
    "linear": {},
    "polynomial": {"equation": iv.Heat(diffusivity=0.5, heating="2 * u * (1 - u^2)")},
    "formula": {"equation": iv.Heat(heating="where(u > x, -exp(u), sin(9 * t + u)) + abs(u)^1.5")},
    "table": {"equation": iv.Heat(heating={"table": [[-1, 2], [0, 0], [1, -3]], "of": "u"})},
    "pulse": {"boundaries": [iv.Neumann(on="xmin", flux="9 * (0.1 < t < 0.15) * (1 - u)")]},
    "moving wall": {"boundaries": [iv.Dirichlet(on="xmin", value="sin(9 * t)")]},
    "upwinded": {"equation": iv.Heat(diffusivity=0.03, velocity=["pump"]), "actuators": PUMP},
    "midpoint": {"equation": iv.Wave(force="-sin(u)"), "start": iv.Start(value="x * (1 - x)")},
    "gain": {"noise": iv.Noise(rho=50.0, gain="1 + u^2 + t", correlation_length=0.1)},
    "timing": {"control": iv.Control(period=0.04, delay=0.03, lag=0.05)},
    "ranges": {
        "parameters": RANGES,
        "equation": iv.Heat(diffusivity="k"),
        "targets": [iv.Target(value="r * t", weight=1.0)],
        "sensors": iv.Sensors(points=[0.2, 0.6], noise=0.1, bias=["k"], max=0.8),
    },
    "targets": {
        "targets": [
            iv.Target(value="x * t"),
            iv.Target(value=1.0, after=0.1, until=0.3),
            iv.Target(max=0.1, weight=5.0),
            iv.Target(cost="abs(u - t)"),
            iv.Target(boundary="xmin", measure="flux", value=1.0, at_end=True),
        ]
    },
}


def plain(problem):
    with mock.patch("idvrl_fem.simulation.integrator.MOST_UNKNOWNS", 0):
        return simulate(problem)


def course(simulator, seed, rollouts):
    random, seen = np.random.default_rng(seed), []

    def controller(step, observation):
        seen.append(observation.ravel().copy())
        return random.normal(size=(rollouts, len(simulator.gram)))

    done = roll_out(simulator, controller, seed, range(rollouts))
    return np.concatenate([*seen, done.costs.ravel(), done.noise.ravel()])


def parts(simulator):
    return simulator.integrator.motion, simulator.integrator.sensors, simulator.integrator.cost


@pytest.mark.parametrize("case", CASES)
def test_batches_of_any_size_and_order_agree(case):
    taped, own = simulate(rod(**CASES[case])), plain(rod(**CASES[case]))

    @settings(max_examples=6, deadline=None, derandomize=True)
    @given(
        st.integers(0, 99), st.sampled_from([3, 40]), st.sampled_from(["nominal", "unpaired", ""])
    )
    def check(seed, rollouts, kind):
        each = (getattr(it, kind)() if kind else it for it in (taped, own))
        found, wanted = (course(it, seed, rollouts) for it in each)
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)

    check()
    assert all(it.is_taped for it in parts(taped))
    assert not any(it.is_taped for it in parts(own))


@pytest.mark.parametrize(
    "source",
    [
        lambda at: -np.tanh(np.asarray(at.value())),
        lambda at: -at.value() if at.t > 0.2 else at.value() ** 2,
        lambda at: np.sin(9 * at.t) * at.value(),
        lambda at: np.tanh(at.value()) if (at.value() > 0.3).any() else -at.value(),
        lambda at: np.tanh(at.value() - at.value().mean(axis=0)),
    ],
)
def test_an_equation_that_a_tape_cannot_repeat_runs_as_it_is(source):
    class Own(iv.Equation, name="untraceable"):
        def terms(self):
            return [iv.Term("rate"), iv.Term("diffusion", 0.5)]

        def source(self, at):
            return {"u": source(at)}

    problem = rod(equation=Own())
    simulator = simulate(problem)
    np.testing.assert_array_equal(course(simulator, 1, 4), course(plain(problem), 1, 4))
    assert not simulator.integrator.motion.is_taped


def test_a_result_keeps_its_buffer_for_as_long_as_a_view_of_it_lives():
    given, out, tape = np.arange(4.0)[:, None], np.zeros((2, 1)), Tape([], float)
    with tape.recording():
        kept = (Traced(given) + 1)[:2]
        Traced(out)[:] = kept * (Traced(given) * 2)[2:]
        with pytest.raises(Untraceable):
            np.add(kept, 1, out=out)
    assert not out.any()
    given += 1
    tape.run()
    assert out.ravel().tolist() == [2 * 6, 3 * 8]
