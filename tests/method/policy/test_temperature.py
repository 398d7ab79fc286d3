import numpy as np

from rxspark.method.policy.temperature import best_xi, xi_grid, xi_scores


def test_xi_is_large_when_predictions_hold_up_and_small_when_they_mislead():
    predicted, grid = np.random.default_rng(0).normal(size=(200, 3)), xi_grid(1.0)
    assert xi_scores(grid, predicted, predicted, False).argmin() == len(grid) - 1
    assert xi_scores(grid, predicted, predicted, True).argmin() == len(grid) - 1
    assert xi_scores(grid, predicted, -predicted, False).argmin() == 0


def test_of_equally_good_values_the_largest_is_taken():
    assert best_xi(np.array([1.0, 2, 4, 8]), np.array([5.0, 3, 3, 4])) == 4
