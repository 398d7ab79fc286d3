import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from rxspark.method.estimators import RLADRegressor, WeightedKNNRegressor


def test_a_case_worked_by_hand():
    # Distances from the origin are 4·1, 1·9 and 4·4: the second feature counts less, the third not at all.
    X, y = [[1, 0, 50], [0, 3, 0], [2, 0, 0]], [10, 20, 60]
    model = WeightedKNNRegressor(2, coef=[-2, 1, 0]).fit(X, y)
    distances, rows = model.kneighbors([[0, 0, 0]])
    assert (distances.tolist(), rows.tolist()) == ([[2, 3]], [[0, 1]])
    assert model.predict([[0, 0, 0]]) == [15]


def test_the_estimator_equals_scikit_learn_on_scaled_features():
    rng = np.random.default_rng(2)
    X, y, Q, coef = (rng.normal(size=(500, 9)), rng.normal(size=500), rng.normal(size=(60, 9)), rng.normal(size=9))
    expected = KNeighborsRegressor(11).fit(X * coef, y).predict(Q * coef)
    np.testing.assert_allclose(WeightedKNNRegressor(11, coef).fit(X, y).predict(Q), expected)


@parametrize_with_checks([RLADRegressor(), WeightedKNNRegressor()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (RLADRegressor(penalty=-1), "penalty must be"),
        (RLADRegressor(solver="simplex"), "solver must be"),
        (WeightedKNNRegressor(0), "n_neighbors must be"),
        (WeightedKNNRegressor(coef=[1]), "each of the 2 features"),
    ],
)
def test_bad_parameters_are_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit([[0, 1], [1, 0]], [0, 1])
