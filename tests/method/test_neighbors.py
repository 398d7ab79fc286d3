import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import brute_force
from sklearn.neighbors import KNeighborsRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from rxspark import RLADRegressor, WeightedKNNRegressor
from rxspark.method import neighbors
from rxspark.method.neighbors import mean_outcome, merge_nearest, nearest


@st.composite
def searches(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    n, p = draw(st.integers(1, 80)), draw(st.integers(1, 12))
    points = rng.normal(size=(n + 15, p))
    match draw(st.sampled_from(["plain", "grid", "offset", "clusters", "near_ties", "wild"])):
        case "grid":
            points = points.round()
        case "offset":
            points += 1e9
        case "clusters":
            points += 1e6 * rng.integers(0, 2, (len(points), 1))
        case "near_ties":
            points = points.round() + 1e-9 * rng.normal(size=points.shape)
        case "wild":
            points[[0, -1], 0] = 1e40
    coef = rng.normal(size=p) * 10.0 ** rng.integers(-6, 4, p) * (rng.random(p) < 0.8)
    patients = rng.integers(0, draw(st.integers(1, 30)), len(points))
    return points[n:], points[:n], coef, draw(st.integers(1, 90)), (patients[n:], patients[:n])


@given(searches())
def test_neighbours_equal_brute_force(search):
    found = nearest(*search)
    assert [list(rows[rows >= 0]) for rows in found.rows] == brute_force(*search)


@given(searches(), st.integers(1, 25))
def test_merging_blocks_gives_the_same_prediction_to_the_last_bit(search, block):
    queries, references, coef, k, (asking, known) = search
    outcome = np.random.default_rng(0).normal(size=len(references))
    parts = []
    for start in reversed(range(0, len(references), block)):
        rows = slice(start, start + block)
        found = nearest(queries, references[rows], coef, k, (asking, known[rows]))
        parts.append((found.distances, found.rows + start, found.outcomes(outcome[rows])))
    merged = merge_nearest(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)), k)
    np.testing.assert_array_equal(mean_outcome(merged), mean_outcome(nearest(*search).outcomes(outcome)))


def test_small_working_chunks_change_nothing(monkeypatch):
    rng = np.random.default_rng(1)
    search = rng.normal(size=(50, 5)), rng.normal(size=(300, 5)), rng.normal(size=5), 7
    patients = rng.integers(0, 9, 50), rng.integers(0, 9, 300)
    monkeypatch.setattr(neighbors, "SCORES_AT_ONCE", 1000)
    monkeypatch.setattr(neighbors, "VALUES_IN_CACHE", 12)
    assert nearest(*search, patients).rows.tolist() == brute_force(*search, patients)


def test_a_case_worked_by_hand():
    # Distances from the origin are 4·1, 1·9 and 4·4: the second feature counts less, the third not at all.
    X, y = [[1, 0, 50], [0, 3, 0], [2, 0, 0]], [10, 20, 60]
    model = WeightedKNNRegressor(2, coef=[-2, 1, 0]).fit(X, y)
    distances, rows = model.kneighbors([[0, 0, 0]])
    assert (distances.tolist(), rows.tolist()) == ([[2, 3]], [[0, 1]])
    assert model.predict([[0, 0, 0]]) == [15]


def test_the_estimator_equals_scikit_learn_on_scaled_features():
    rng = np.random.default_rng(2)
    X, y, Q, coef = (
        rng.normal(size=(500, 9)),
        rng.normal(size=500),
        rng.normal(size=(60, 9)),
        rng.normal(size=9),
    )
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
