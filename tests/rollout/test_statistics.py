"""Comparing batches in which some rollouts blow up."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from idvrl_fem.rollout.statistics import gain_over, mean_objective, usual_objective


def batch(*totals):
    return np.tile(np.array(totals, dtype=float) / 4, (4, 1))


def test_a_batch_that_is_all_bad_does_not_beat_one_with_an_outlier():
    bad, good = batch(*[1e6] * 32), batch(*[5] * 31, 1e5)
    assert gain_over(good, bad)[0] < 0 < gain_over(bad, good)[0]


def test_blowing_up_later_or_less_often_is_a_gain():
    early, late, once = batch(1, 1), batch(1, 1), batch(1, 1)
    early[1:], late[3:], once[1:, 0] = np.nan, np.inf, np.nan
    for worse, better in ((early, late), (late, once), (once, batch(50, 50))):
        assert gain_over(better, worse)[0] < 0 < gain_over(worse, better)[0]


# Whole numbers: Hypothesis refuses floats once Firedrake's kernels have turned subnormals off.
@given(st.lists(st.tuples(st.integers(1, 100), st.integers(-100, 100)), min_size=2, max_size=20))
def test_without_blow_ups_the_gain_is_the_difference_of_the_means(pairs):
    before, after = np.transpose(pairs)
    gain = gain_over(batch(*before), batch(*after))[0]
    assert math.isclose(gain, before.mean() - after.mean(), abs_tol=1e-9)


def test_a_score_leaves_no_rollout_out():
    assert mean_objective(batch(1, 1, 1, np.nan)) == math.inf
    assert mean_objective(batch(1, 1, 1, 4e6 - 3)) == 1e6
    assert usual_objective(batch(1, 1, 1, np.nan)) == 1
