import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idvrl_fem.plant.drive import Drive


@given(st.integers(0, 60).map(lambda it: it / 10), st.sampled_from([0.0, 0.3, 2.0]))
def test_a_pulse_arrives_whole_and_after_its_delay(delay, lag):
    one = np.ones(1)
    drive = Drive(
        np.outer([-9, 9], one), one < 0, np.eye(1), one, np.inf * one, 0 * one, 1, delay, lag
    )
    state, outputs = drive.start, []
    for change in [1.0, -1.0] + [0.0] * 80:
        both = np.append(state, change)
        state = drive.step.motion @ both
        outputs.append((drive.step.output @ both)[0])
    assert sum(outputs) == pytest.approx(1)
    assert np.arange(82) @ outputs == pytest.approx(delay + lag, abs=1e-6)
