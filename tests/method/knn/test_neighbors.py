from math import fsum

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import brute_force

from rxspark.errors import InputError
from rxspark.method.knn.boxes import Regions
from rxspark.method.knn.neighbors import Index, mean_outcome, nearest
from rxspark.method.knn.shortlists import Block, IndexedBlock, Metric, Shortlists


@st.composite
def searches(draw, max_rows=80):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    n, p = rng.integers(1, max_rows + 1), draw(st.integers(1, 20))
    points = rng.normal(size=(n + 15 + max_rows // 20, p))
    match draw(st.sampled_from(["plain", "duplicates", "grid", "offset", "clusters", "near_ties", "outlier"])):
        case "duplicates":
            points = points[rng.integers(0, 5, len(points))]
        case "grid":
            points = points.round()
        case "offset":
            points += 1e9
        case "clusters":
            points += 1e6 * rng.integers(0, 2, (len(points), 1))
        case "near_ties":
            points = points.round() + 1e-9 * rng.normal(size=points.shape)
        case "outlier":
            points[[0, -1], 0] = 1e40
    coef = rng.normal(size=p) * 10.0 ** rng.integers(-6, 4, p) * (rng.random(p) < 0.8)
    patients = rng.integers(0, draw(st.integers(1, 30)), len(points))
    return points[n:], points[:n], coef, draw(st.integers(1, 90)), (patients[n:], patients[:n])


@given(searches())
def test_neighbours_equal_brute_force(search):
    result = nearest(*search)
    assert [list(rows[rows >= 0]) for rows in result.rows] == brute_force(*search)


@settings(max_examples=40)
@given(searches(max_rows=3000))
def test_pruned_equals_unpruned_over_many_boxes(search):
    result = nearest(*search)
    assert [list(rows[rows >= 0]) for rows in result.rows] == brute_force(*search)


@settings(max_examples=120)
@given(searches(max_rows=1500))
def test_means_without_ranking_equal_those_of_the_ranked_neighbours_to_the_bit(search):
    queries, references, coef, k, (asking, known) = search
    outcome, ranked = np.random.default_rng(0).normal(size=len(references)), nearest(*search)
    result = Index(references, coef, known).means(queries, k, outcome, asking)
    np.testing.assert_array_equal(result.values, mean_outcome(ranked.outcomes(outcome)))
    assert (result.bounds >= (ranked.distances[:, -1] if k <= len(references) else np.inf)).all()


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=50), st.randoms())
def test_a_mean_is_the_same_in_any_order_and_close_to_the_exact_one(values, random):
    first, second = mean_outcome(np.array([values, random.sample(values, len(values))]))
    rounding = 1e-22 * max(map(abs, values)) + 1e-300
    assert first == second == pytest.approx(fsum(values) / len(values), rel=1e-15, abs=rounding)


@settings(max_examples=60)
@given(searches(max_rows=600), st.integers(1, 9))
def test_regions_out_of_reach_change_no_prediction_by_a_bit(search, count):
    queries, references, coef, k, (asking, known) = search
    outcome, regions = np.random.default_rng(0).normal(size=len(references)), Regions.cut(references[::3], coef, count)
    homes, places, predicted = regions.locate(queries), regions.locate(references), np.empty(len(queries))
    for home in set(homes):
        asked, bounds = homes == home, np.full((homes == home).sum(), np.inf)
        if (rows := places == home).any():
            bounds = (
                Index(references[rows], coef, known[rows]).means(queries[asked], k, outcome[rows], asking[asked]).bounds
            )
        lists = Shortlists(queries[asked], asking[asked], Metric(coef, k, 0), bounds)
        for region in np.flatnonzero(regions.in_reach(queries[asked], bounds).any(axis=1))[::-1]:
            if len(rows := np.flatnonzero(places == region)):
                lists.add(Block(references[rows], known[rows], rows, outcome[rows]))
        predicted[asked] = lists.means()
    np.testing.assert_array_equal(predicted, mean_outcome(nearest(*search).outcomes(outcome)))


def test_without_weights_the_first_rows_of_other_patients_are_nearest_and_few_are_scored():
    points, patients = np.random.default_rng(0).normal(size=(5_000, 3)), np.arange(5_000) // 300
    result = nearest(points[[0, 400]], points, np.zeros(3), 200, (patients[[0, 400]], patients))
    assert result.rows.tolist() == [list(range(300, 500)), list(range(200))]
    assert result.scored < 2_000


def test_skewed_weights_leave_few_pairs_and_few_regions():
    rng, coef = np.random.default_rng(1), np.array([1, 0.2, 0.02, 0.01])
    queries, references = rng.normal(size=(500, 4)), rng.normal(size=(20_000, 4))
    result, regions = nearest(queries, references, coef, 20), Regions.cut(references[:2000], coef, 20)
    assert result.scored < 0.05 * len(queries) * len(references)
    assert regions.in_reach(queries[:1], result.distances[:1, -1]).sum() <= 4
    assert np.bincount(regions.locate(references)).max() < 1500


def test_features_beyond_float64_are_refused():
    with pytest.raises(InputError, match="too large"):
        nearest(np.array([[1e300]]), np.array([[0.0], [1.0]]), np.ones(1), 1)


def test_blocks_joined_in_any_order_break_ties_alike():
    def block(ties):
        return Block(np.zeros((len(ties), 1)), np.array(ties), np.array(ties), 10.0 * np.array(ties))

    for parts in ([block([5, 1]), block([3, 2])], [block([2]), block([3, 5, 1])]):
        joined = IndexedBlock(Block.joined(parts), Metric(np.ones(1), 2, 4))
        assert joined.means(np.ones((2, 1)), np.array([9, 1])).values.tolist() == [15, 25]
