import numpy as np
import pytest

from rxspark.method.support import fit_support


@pytest.fixture(scope="module")
def support():
    """The first two features go together, the third is a flag, and nobody with the flag got the second treatment."""
    rng = np.random.default_rng(0)
    first, flag = rng.normal(size=2000), rng.random(2000) < 0.3
    features = np.column_stack([first, first + 0.1 * rng.normal(size=2000), flag])
    return fit_support(features, ~flag * rng.integers(0, 2, 2000), 2)


def test_a_treatment_is_unsupported_where_nobody_got_it(support):
    assert support.supported(np.array([[0.0, 0, 0], [0, 0, 1]])).tolist() == [[True, True], [True, False]]


def test_a_visit_is_far_by_one_feature_or_by_their_combination(support):
    visits = np.array([[2.0, 2, 1], [0, 0, 3], [2, -2, 1]])
    assert support.far(visits).tolist() == [False, True, True]
    assert np.argwhere(support.outside(visits)).tolist() == [[1, 2]]


def test_flags_alone_are_judged_by_their_range():
    flags = np.tile([[0.0], [1.0]], (50, 1))
    assert fit_support(flags, np.arange(100) // 50, 2).far(np.array([[1.0], [2.0]])).tolist() == [False, True]
