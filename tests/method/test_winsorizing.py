import numpy as np
import pytest
from scipy.stats import median_abs_deviation, mstats

from rxspark.method.winsorizing import Winsorizer, tail_limits, winsorize

VALUES = np.random.default_rng(0).standard_t(2, 101)


def test_winsorising_at_quantiles_is_scipy_s():
    np.testing.assert_allclose(winsorize(VALUES, tail_limits(VALUES, 0.1)), mstats.winsorize(VALUES, (0.1, 0.1)))


def test_each_group_is_kept_within_so_many_robust_deviations_of_its_median():
    group = np.arange(101) % 2
    residuals = np.where(group, 50 + 10 * VALUES, VALUES)
    winsorized = Winsorizer.fit(residuals, group, 2, 2)(residuals, group)
    for rows in (group == 0, group == 1):
        center, reach = np.median(residuals[rows]), 2 * median_abs_deviation(residuals[rows], scale="normal")
        np.testing.assert_allclose(winsorized[rows], residuals[rows].clip(center - reach, center + reach), rtol=1e-5)
        assert (winsorized[rows] != residuals[rows]).any()


def test_a_group_that_is_empty_or_mostly_one_value_has_no_limit():
    winsorizer = Winsorizer.fit(np.array([2.0, 2, 2, 90]), np.zeros(4, int), 2, 4)
    assert winsorizer == Winsorizer((2, 0), (np.inf, np.inf))


def test_wide_limits_hold_for_those_too():
    # The 90th percentile of the deviations is 1.645, which is that of a standard deviation of 1.
    residuals = np.array([0.0] * 9 + [1.645, 1e6])
    winsorizer = Winsorizer.fit(residuals, np.zeros(11, int), 2, 4, wide=True)
    assert winsorizer(np.array([1e6, -1e6, 3]), np.array([0, 1, 0])) == pytest.approx([4, -4, 3])


def test_on_normal_noise_both_scales_are_the_standard_deviation():
    residuals, group = np.random.default_rng(0).normal(0, 3, 20_000), np.zeros(20_000, int)
    for wide in (False, True):
        assert Winsorizer.fit(residuals, group, 1, 4, wide).reach == pytest.approx([12], rel=0.03)
