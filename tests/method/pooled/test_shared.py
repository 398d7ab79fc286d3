import json
from dataclasses import asdict

import numpy as np
import pytest
from pydantic import TypeAdapter
from sklearn.tree import DecisionTreeRegressor

from rxspark.method.pooled.interactions import _Posterior, fit_interactions
from rxspark.method.pooled.shared import Shared, agreement, fit_shared, knn_share
from rxspark.method.trees import fit_tree

N = 3000
RNG = np.random.default_rng(0)
X, PATIENTS, NOISE = RNG.normal(size=(N, 8)), np.arange(N), RNG.normal(0, 0.5, N)
GROUP = (X[:, 0] + RNG.normal(size=N) > 0) * 1  # confounded by the first feature


def fit(outcome):
    return fit_shared(X, PATIENTS, GROUP, outcome, np.eye(2))


def effect(shared):
    return np.diff(shared.predict(X)[0])[:, 0]


def test_a_linear_effect_is_recovered_without_trees_and_despite_outliers():
    outcome = 2 * X[:, 0] + GROUP * (0.3 + 0.5 * X[:, 1]) + NOISE
    outcome[::40] += 1e4
    shared = fit(outcome)
    assert not shared.prognosis_trees and not shared.effect_trees
    assert np.abs(effect(shared) - 0.3 - 0.5 * X[:, 1]).mean() < 0.08
    assert np.abs(shared.residuals(X, PATIENTS, GROUP, outcome)).max() < 5


@pytest.mark.parametrize("curve", [np.square, lambda x: 2 * np.tanh(2 * x)], ids=["square", "plateau"])
def test_a_curved_confounder_is_not_taken_for_an_effect(curve):
    assert np.abs(effect(fit(curve(X[:, 0]) + NOISE))).mean() < 0.1


def test_trees_are_added_where_they_help_and_are_stored_as_data():
    shared = fit(np.sin(6 * X).sum(axis=1) + NOISE)
    assert shared.prognosis_trees
    reloaded = TypeAdapter(Shared).validate_python(json.loads(json.dumps(asdict(shared))))
    np.testing.assert_array_equal(reloaded.predict(X), shared.predict(X))


def test_an_effect_in_one_subgroup_is_found():
    helped = (X[:, 3] > 0.4) & (X[:, 4] < -0.2)
    found = effect(fit(X[:, 0] - GROUP * helped + NOISE))
    assert found[helped].mean() < -0.85 and abs(found[~helped].mean()) < 0.1


@pytest.mark.parametrize(
    "outcome", [np.full(N, 3.0), (RNG.random(N) < 0.02 + 0.1 * GROUP) * 1.0], ids=["constant", "rare"]
)
def test_outcomes_without_spread(outcome):
    expected = outcome[GROUP == 1].mean() - outcome[GROUP == 0].mean()
    assert effect(fit(outcome)).mean() == pytest.approx(expected, abs=0.03)


def test_the_posterior_is_that_of_bayesian_regression():
    columns, prior = X[:200, :3], np.array([[2.0, 1.0], [1.0, 2.0]])
    group, outcome = GROUP[:200], columns[:, 0] * GROUP[:200] + NOISE[:200]
    outcome /= np.sqrt(np.mean(outcome**2))
    design = np.hstack([columns * (group == m)[:, None] for m in (0, 1)])
    grams = np.array([columns[group == m].T @ columns[group == m] for m in (0, 1)])
    posterior = _Posterior(grams, (outcome @ design).reshape(2, 3), prior, 200, 1.0)
    common, own = (np.diag(scales**2) for scales in posterior.scales[:2])
    covariance = np.kron(np.ones((2, 2)), common) + np.kron(prior, own)
    expected = (
        covariance @ design.T @ np.linalg.solve(design @ covariance @ design.T + posterior.noise * np.eye(200), outcome)
    )
    np.testing.assert_allclose(posterior.slopes(posterior.mean).ravel(), expected, atol=1e-9)


def test_the_standard_error_of_an_effect_is_that_of_a_difference_of_means():
    group, features = np.arange(N) % 2, np.zeros((N, 1))
    _, variance = fit_shared(features, PATIENTS, group, group + NOISE, np.eye(2)).predict(features[:1])
    assert np.sqrt(variance.sum()) == pytest.approx(0.5 * np.sqrt(4 / N), rel=0.25)


def test_repeating_a_patient_s_visit_adds_no_certainty():
    def error(copies):
        rows = np.arange(600).repeat(copies)
        outcome = GROUP * X[:, 1] + NOISE
        return fit_interactions(X[rows], rows, GROUP[rows], outcome[rows], np.eye(2)).variance(X).mean()

    assert error(5) == pytest.approx(error(1), rel=0.1)


def test_knn_counts_as_far_as_validation_bears_it_out():
    assert knn_share(agreement(X[:, 0], 1.2 * X[:, 0] + NOISE)) == 1
    assert knn_share(agreement(X[:, 0], 0.6 * X[:, 0] + NOISE)) == 0.5
    assert knn_share(agreement(X[:, 0], NOISE)) == 0
    assert knn_share(agreement(np.array([np.nan]), np.ones(1))) == 0


def test_a_tree_as_data_predicts_as_scikit_learn_does():
    original = DecisionTreeRegressor(max_depth=4, min_samples_leaf=5, random_state=0).fit(X[:500], NOISE[:500])
    np.testing.assert_allclose(fit_tree(X[:500], NOISE[:500], 4, 5).predict(X), original.predict(X))
