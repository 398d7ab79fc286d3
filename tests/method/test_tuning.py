import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

from rxspark.method.rlad.regression import fit_rlad
from rxspark.method.tuning import Tuned, best_setting, fold_errors, max_neighbors, neighbor_line

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 4))
Y = X @ [3, 1, 0, 0] + RNG.normal(size=100)


def test_one_neighbour_list_scores_every_k():
    held_out = np.arange(100) < 20
    fit = fit_rlad(X[20:], Y[20:], 0.01)
    errors = fold_errors(X, Y, held_out, [fit], 90)[0]
    assert errors[0] == pytest.approx(np.abs(X[:20] @ fit.coef + fit.intercept - Y[:20]).sum())
    for k in (1, 7, 80, 90):
        predicted = KNeighborsRegressor(min(k, 80)).fit(X[20:] * fit.coef, Y[20:]).predict(X[:20] * fit.coef)
        assert errors[k] == pytest.approx(np.abs(predicted - Y[:20]).sum())


def test_the_linear_error_settles_only_near_ties():
    errors = np.array([[1, 150, 140, 130], [5, 120, 100.5, 110], [9, 120, 110, 100]])
    assert best_setting(errors, 100) == Tuned(1, 2, 80, 1.005)
    assert best_setting(errors, 100, neighbors=3).penalty_index == 2


def line_through(points):
    return neighbor_line([Tuned(0, k, n, 0) for n, k in points])


def test_the_line_has_an_intercept_given_enough_groups():
    line = line_through((root**2, 4 + 2 * root) for root in (5, 10, 15, 20, 30))
    assert (line(10_000), line(9)) == (204, 9)


def test_the_line_goes_through_the_origin_with_few_groups_or_a_falling_slope():
    assert line_through([(100, 20), (400, 15)])(900) == 30
    assert line_through((root**2, 50 - root) for root in (5, 10, 15, 20, 30)).intercept == 0


def test_the_search_for_k_widens_with_the_root_of_the_group():
    assert [max_neighbors(400), max_neighbors(400, power=2), max_neighbors(400, 7), max_neighbors(9)] == [
        100,
        300,
        7,
        9,
    ]
