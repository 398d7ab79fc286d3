from math import log

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxspark.method.policy.bound import outcome_bound
from rxspark.method.policy.switch_rule import Policy


@given(st.integers(0, 10_000), st.integers(2, 20), st.floats(-3, 2), st.floats(-2, 2))
def test_theorem_2_1_holds(seed, treatments, log_xi, log_scale):
    rng = np.random.default_rng(seed)
    predicted, true = rng.exponential(10**log_scale, (2, 30, treatments))
    bound = outcome_bound(predicted, true, 10**log_xi, rng.integers(0, treatments, 30))
    policy = Policy(True, 10**log_xi).preferences(predicted, predicted >= 0, np.zeros(30, int))
    np.testing.assert_allclose(bound.expected, (policy * true).sum(axis=1))
    assert (bound.expected <= bound.limit).all()


def test_theorem_2_1_terms_by_hand():
    bound = outcome_bound(np.array([[1.0, 2.0]]), np.array([[3.0, 6.0]]), log(2), np.array([0]))
    assert bound.expected[0] == pytest.approx(4)
    assert bound.limit[0] == pytest.approx(3 + (1 - 1.5) + log(2) * (2.5 + 18) + 1)
