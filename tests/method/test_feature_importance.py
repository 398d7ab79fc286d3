import numpy as np

from rxspark.method.feature_importance import total_effects


def heavy(weights, sources=(0, 1, 2), noise=1.0):
    """`weights` has a row per treatment."""
    return total_effects(lambda features: features @ np.transpose(weights), sources, 3).heavy(noise).tolist()


def test_a_column_is_heavy_by_its_share_of_the_squared_weights():
    assert heavy([[3, 2, 1]] * 2) == [True, True, False]  # 64%, 29% and 7%


def test_a_small_weight_is_heavy_if_it_parts_the_treatments():
    assert heavy([[5, 0.5, 0.5], [5, -0.5, 0.5]]) == [True, True, False]


def test_a_category_s_indicators_count_together():
    assert heavy([[3, 1, 1, 1, 1]] * 2, sources=(0, 1, 1, 1, 2)) == [True, True, False]


def test_weights_that_are_small_beside_the_noise_are_not_heavy():
    assert heavy([[3, 2, 1]] * 2, noise=100) == [False] * 3
