import json
from dataclasses import asdict

import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy.special import expit
from scipy.stats import multivariate_normal
from sklearn.tree import DecisionTreeRegressor

from rxspark.intake.outcomes import KINDS
from rxspark.method.pooled.interactions import fit_interactions
from rxspark.method.pooled.learning import fit_pooled
from rxspark.method.pooled.pooled_model import PooledModel, agreement, knn_share
from rxspark.method.pooled.posterior import Posterior
from rxspark.method.pooled.wls_data import WlsData
from rxspark.method.trees import fit_tree

N = 3000
RNG = np.random.default_rng(0)
X, PATIENTS, NOISE = RNG.normal(size=(N, 8)), np.arange(N), RNG.normal(0, 0.5, N)
GROUP = (X[:, 0] + RNG.normal(size=N) > 0) * 1  # confounded by the first feature


def fit(outcome, kind="continuous", group=GROUP, current=None, features=X):
    data = WlsData.from_visits(features, PATIENTS, group, outcome, np.eye(2), current)
    return fit_pooled(data, KINDS[kind].link, KINDS[kind]().is_robust).shared


def effect(shared):
    return np.diff(shared.predict(X, GROUP)[0])[:, 0]


def test_a_linear_effect_is_recovered_without_trees_and_despite_outliers():
    outcome = 2 * X[:, 0] + GROUP * (0.3 + 0.5 * X[:, 1]) + NOISE
    outcome[::40] += 1e4
    shared = fit(outcome)
    assert not shared.prognosis_trees and not shared.effect_trees
    assert np.abs(effect(shared) - 0.3 - 0.5 * X[:, 1]).mean() < 0.08
    assert np.abs(shared.residuals(X, PATIENTS, GROUP, GROUP, outcome)).max() < 5


@pytest.mark.parametrize("curve", [np.square, lambda x: 2 * np.tanh(2 * x)], ids=["square", "plateau"])
def test_a_curved_confounder_is_not_taken_for_an_effect(curve):
    assert np.abs(effect(fit(curve(X[:, 0]) + NOISE))).mean() < 0.1


def test_trees_are_added_where_they_help_and_are_stored_as_data():
    shared = fit(np.sin(6 * X).sum(axis=1) + NOISE)
    assert shared.prognosis_trees
    reloaded = TypeAdapter(PooledModel).validate_python(json.loads(json.dumps(asdict(shared))))
    np.testing.assert_array_equal(reloaded.predict(X, GROUP), shared.predict(X, GROUP))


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
    design, outcome = X[:200, :5], X[:200, 0] + NOISE[:200]
    outcome /= np.sqrt(np.mean(outcome**2))
    posterior = Posterior(design.T @ design, outcome @ design, 200, np.array([0, 1, 1, 2, 2]), np.zeros(3, int))
    prior = np.diag(posterior.scales**2)
    marginal = design @ prior @ design.T + posterior.noise * np.eye(200)
    np.testing.assert_allclose(posterior.mean, prior @ design.T @ np.linalg.solve(marginal, outcome), atol=1e-9)
    assert posterior.evidence == pytest.approx(
        multivariate_normal(cov=marginal).logpdf(outcome) + 100 * np.log(2 * np.pi)
    )
    covariance = prior - prior @ design.T @ np.linalg.solve(marginal, design @ prior)
    np.testing.assert_allclose(posterior.departures(20_000).std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.03)
    assert posterior.scales[0] > 5 * posterior.scales[1:].max()


def test_an_effect_that_follows_a_curved_prognosis_is_found_from_a_small_group():
    index, group = X[:, :4] @ [0.4, 0.3, -0.3, 0.2], (PATIENTS % 20 == 0) * 1
    without, under = 3 * np.exp(index), index
    outcome = np.where(group, under, without) + NOISE
    outcome[7::100] += 1e3
    shared = fit(outcome, group=group)
    assert shared.curves and np.sqrt(np.mean((effect(shared) - under + without) ** 2)) < 0.2
    reloaded = TypeAdapter(PooledModel).validate_python(json.loads(json.dumps(asdict(shared))))
    np.testing.assert_array_equal(reloaded.predict(X, GROUP), shared.predict(X, GROUP))


def test_how_ill_the_current_treatment_shows_a_patient_to_be_is_no_effect():
    current = (PATIENTS % 3 == 0) * 1
    group = current | (PATIENTS % 7 == 0)
    assert effect(fit(2 * current + NOISE, group=group)).mean() > 1
    assert np.abs(effect(fit(2 * current + NOISE, group=group, current=current))).mean() < 0.06


@pytest.mark.parametrize("kind", ["binary", "count"])
def test_risks_and_rates_are_recovered_and_stay_possible(kind):
    rng, scores = np.random.default_rng(1), (X[:, 0] - 2)[:, None] + np.outer(X[:, 1], [0, 0.8])
    truth = expit(scores) if kind == "binary" else np.exp(scores)
    given = truth[PATIENTS, GROUP]
    shared = fit(1.0 * (rng.random(N) < given if kind == "binary" else rng.poisson(given)), kind)
    predicted = shared.predict(X, GROUP)[0]
    assert np.corrcoef(np.diff(predicted)[:, 0], np.diff(truth)[:, 0])[0, 1] > 0.9
    assert predicted.mean() == pytest.approx(truth.mean(), rel=0.12)
    far = shared.predict(50 * X, GROUP)[0]
    assert far.min() >= 0 and far.max() <= (1 if kind == "binary" else 100)


def test_the_standard_error_of_an_effect_is_that_of_a_difference_of_means():
    group, features = np.arange(N) % 2, np.zeros((N, 1))
    _, variance = fit(group + NOISE, group=group, features=features).predict(features[:1], group[:1])
    assert np.sqrt(variance.sum()) == pytest.approx(0.5 * np.sqrt(4 / N), rel=0.25)


def test_repeating_a_patient_s_visit_adds_no_certainty():
    def error(copies):
        rows = np.arange(600).repeat(copies)
        outcome = GROUP * X[:, 1] + NOISE
        return (
            fit_interactions(WlsData.from_visits(X[rows], rows, GROUP[rows], outcome[rows], np.eye(2)))
            .interactions.variance(X)
            .mean()
        )

    assert error(5) == pytest.approx(error(1), rel=0.1)


def test_knn_counts_as_far_as_validation_bears_it_out():
    assert knn_share(agreement(X[:, 0], 1.2 * X[:, 0] + NOISE)) == 1
    assert knn_share(agreement(X[:, 0], 0.6 * X[:, 0] + NOISE)) == 0.5
    assert knn_share(agreement(X[:, 0], NOISE)) == 0
    assert knn_share(agreement(np.array([np.nan]), np.ones(1))) == 0


def test_a_tree_as_data_predicts_as_scikit_learn_does():
    original = DecisionTreeRegressor(max_depth=4, min_samples_leaf=5, random_state=0).fit(X[:500], NOISE[:500])
    np.testing.assert_allclose(fit_tree(X[:500], NOISE[:500], 4, 5).predict(X), original.predict(X))
