"""The banks of filters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idvrl_fem.policy.memory import make_memory


def impulse_responses(memory, steps):
    responses = [memory.intake.astype(float)]
    for _ in range(steps):
        responses.append(memory.decay @ responses[-1])
    return np.array(responses)


@settings(max_examples=25, deadline=None)
@given(st.integers(1, 40), st.integers(1, 8), st.integers(1, 300), st.integers(0, 60))
def test_the_impulse_responses_are_orthonormal(readings, actuators, steps, delay):
    responses = impulse_responses(make_memory(readings, actuators, steps, [0.0] * delay), 2500)
    np.testing.assert_allclose(responses.T @ responses, np.eye(responses.shape[1]), atol=1e-4)


@pytest.mark.parametrize("shows_state", [True, False])
def test_every_command_that_is_under_way_can_be_recalled(shows_state):
    responses = impulse_responses(make_memory(3, 2, 200, [0.0] * 50, shows_state), 1000)
    np.testing.assert_allclose(np.square(responses[:50]).sum(axis=1), 1, atol=1e-4)


def test_a_very_long_delay_gets_a_memory_of_bounded_size_that_reaches_as_far():
    memory = make_memory(40, 4, 5000, [0.0] * 1000, shows_state=True)
    assert memory.size(4) <= 200
    held = np.square(impulse_responses(memory, 1200)).sum(axis=1)
    assert held[:900].min() > 100 * held[-1]


def test_the_response_is_that_of_the_filters():
    memory, rng = make_memory(3, 2, 50, [0.0] * 5 + [0.7]), np.random.default_rng(0)
    components, controls = rng.normal(size=(11, 4, 3)), rng.normal(size=(10, 4, 2))
    features = memory.features(components, controls)
    found = np.dstack([features[:-1], controls]) @ memory.response(3, 2)
    np.testing.assert_allclose(found, features[1:, :, 3:], atol=1e-5)
