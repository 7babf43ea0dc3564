from types import SimpleNamespace

import numpy as np

import idvrl_fem as iv
from idvrl_fem.rollout import protocols
from idvrl_fem.rollout.rollouts import idle, roll_out
from tests.helpers import rod, simulate

OFFERS = [
    it
    for it in vars(protocols).values()
    if getattr(it, "_is_runtime_protocol", False) and it.__module__ == protocols.__name__
]


def test_our_simulator_offers_all_but_early_ends_and_a_bare_one_nothing():
    ours, bare = simulate(rod()), SimpleNamespace(gram=np.eye(2))
    assert len(OFFERS) >= 10
    assert [it for it in OFFERS if not isinstance(ours, it)] == [protocols.Episodic]
    assert not any(isinstance(bare, it) for it in OFFERS)
    assert np.isinf(protocols.bounds_of(bare)).all()
    assert (protocols.rho_of(bare), protocols.poles_of(bare)) == (np.inf, ())
    assert protocols.rho_of(SimpleNamespace(rho=None)) == np.inf


def test_the_revealed_errors_make_up_the_cost():
    simulator = simulate(rod(actuators=[iv.Actuator(formula=1.0, change_price=0.3)]))
    (revealing, latest), errors = simulator.revealing_errors(), []
    controls = np.random.default_rng(0).normal(size=(simulator.steps, 4, 1))
    done = roll_out(
        revealing, lambda step, _: controls[step], 0, range(4), lambda _: errors.append(latest())
    )
    total, rest = 0, np.array(errors)
    for weights, shares, _ in simulator.error_blocks:
        own, rest = np.split(rest, [len(weights)], axis=2)
        total = total + shares[:, None] * ((own @ weights) * own).sum(axis=2)
    np.testing.assert_allclose(total, done.state_costs, rtol=1e-4)


def test_another_scenario_leaves_the_simulator_as_it_was():
    simulator, seen = simulate(rod()), []
    other = simulator.unpaired().watched_by(lambda state, context: seen.append(context.t))
    apart, paired = (roll_out(it, idle(it, 4), 0, range(4)).noise for it in (other, simulator))
    assert len(seen) == simulator.steps
    np.testing.assert_array_equal(paired[:, ::2], -paired[:, 1::2])
    assert not np.allclose(apart[:, ::2], -apart[:, 1::2])
