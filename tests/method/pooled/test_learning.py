import json
from dataclasses import asdict

import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy.special import expit

from rxspark.method.links import Link
from rxspark.method.models import Covariates
from rxspark.method.pooled.learning import fit_pooled
from rxspark.method.pooled.pooled_model import PooledModel
from rxspark.method.pooled.wls_data import WlsData

N = 3000
RNG = np.random.default_rng(0)
X, PATIENTS, NOISE = RNG.normal(size=(N, 8)), np.arange(N), RNG.normal(0, 0.5, N)
GROUP = (X[:, 0] + RNG.normal(size=N) > 0) * 1  # confounded by the first feature


def fit(outcome, link=Link.IDENTITY, group=GROUP, current=None, features=X):
    data = WlsData.from_visits(features, PATIENTS, group, outcome, np.eye(2), current)
    return fit_pooled(data, link, robust=link is Link.IDENTITY).shared


def effect(model):
    return np.diff(model.predict(Covariates(X, GROUP))[0])[:, 0]


def test_a_linear_effect_is_recovered_without_trees_and_despite_outliers():
    outcome = 2 * X[:, 0] + GROUP * (0.3 + 0.5 * X[:, 1]) + NOISE
    outcome[::40] += 1e4
    model = fit(outcome)
    assert not model.prognosis_trees and not model.effect_trees
    assert np.abs(effect(model) - 0.3 - 0.5 * X[:, 1]).mean() < 0.08
    assert np.abs(model.residuals(Covariates(X, GROUP), PATIENTS, GROUP, outcome)).max() < 5


@pytest.mark.lengthy
@pytest.mark.parametrize("curve", [np.square, lambda x: 2 * np.tanh(2 * x)], ids=["square", "plateau"])
def test_a_curved_confounder_is_not_taken_for_an_effect(curve):
    assert np.abs(effect(fit(curve(X[:, 0]) + NOISE))).mean() < 0.1


@pytest.mark.lengthy
def test_trees_are_added_where_they_help_and_are_stored_as_data():
    model = fit(np.sin(6 * X).sum(axis=1) + NOISE)
    assert model.prognosis_trees
    reloaded = TypeAdapter(PooledModel).validate_python(json.loads(json.dumps(asdict(model))))
    np.testing.assert_array_equal(reloaded.predict(Covariates(X, GROUP)), model.predict(Covariates(X, GROUP)))


def test_an_effect_in_one_subgroup_is_found():
    helped = (X[:, 3] > 0.4) & (X[:, 4] < -0.2)
    estimated = effect(fit(X[:, 0] - GROUP * helped + NOISE))
    assert estimated[helped].mean() < -0.85 and abs(estimated[~helped].mean()) < 0.1


@pytest.mark.parametrize(
    "outcome", [np.full(N, 3.0), (RNG.random(N) < 0.02 + 0.1 * GROUP) * 1.0], ids=["constant", "rare"]
)
def test_outcomes_without_spread(outcome):
    expected = outcome[GROUP == 1].mean() - outcome[GROUP == 0].mean()
    assert effect(fit(outcome)).mean() == pytest.approx(expected, abs=0.03)


@pytest.mark.lengthy
def test_an_effect_that_follows_a_curved_prognosis_is_found_from_a_small_group():
    index, group = X[:, :4] @ [0.4, 0.3, -0.3, 0.2], (PATIENTS % 20 == 0) * 1
    without, under = 3 * np.exp(index), index
    outcome = np.where(group, under, without) + NOISE
    outcome[7::100] += 1e3
    model = fit(outcome, group=group)
    assert model.curves and np.sqrt(np.mean((effect(model) - under + without) ** 2)) < 0.2
    reloaded = TypeAdapter(PooledModel).validate_python(json.loads(json.dumps(asdict(model))))
    np.testing.assert_array_equal(reloaded.predict(Covariates(X, GROUP)), model.predict(Covariates(X, GROUP)))


@pytest.mark.lengthy
def test_how_ill_the_current_treatment_shows_a_patient_to_be_is_no_effect():
    current = (PATIENTS % 3 == 0) * 1
    group = current | (PATIENTS % 7 == 0)
    assert effect(fit(2 * current + NOISE, group=group)).mean() > 1
    assert np.abs(effect(fit(2 * current + NOISE, group=group, current=current))).mean() < 0.06


@pytest.mark.parametrize("link", [Link.LOGIT, pytest.param(Link.LOG, marks=pytest.mark.lengthy)])
def test_risks_and_rates_are_recovered_and_stay_possible(link):
    rng, scores = np.random.default_rng(1), (X[:, 0] - 2)[:, None] + np.outer(X[:, 1], [0, 0.8])
    truth = expit(scores) if link is Link.LOGIT else np.exp(scores)
    factual = truth[PATIENTS, GROUP]
    model = fit(1.0 * (rng.random(N) < factual if link is Link.LOGIT else rng.poisson(factual)), link)
    predicted = model.predict(Covariates(X, GROUP))[0]
    assert np.corrcoef(np.diff(predicted)[:, 0], np.diff(truth)[:, 0])[0, 1] > 0.9
    assert predicted.mean() == pytest.approx(truth.mean(), rel=0.12)
    far = model.predict(Covariates(50 * X, GROUP))[0]
    assert far.min() >= 0 and far.max() <= (1 if link is Link.LOGIT else 100)


def test_the_standard_error_of_an_effect_is_that_of_a_difference_of_means():
    group, features = np.arange(N) % 2, np.zeros((N, 1))
    _, variance = fit(group + NOISE, group=group, features=features).predict(Covariates(features[:1], group[:1]))
    assert np.sqrt(variance.sum()) == pytest.approx(0.5 * np.sqrt(4 / N), rel=0.25)
