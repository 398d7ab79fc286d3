import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from rxspark.method.models import Covariates
from rxspark.method.moves.propensity import PRIOR_VARIANCE, PropensityData, StratifiedPropensity
from rxspark.method.pooled.terms import Factor
from rxspark.method.pooled.wls_data import WlsData

N = 4000
RNG = np.random.default_rng(0)
X, NOISE, DRAW = RNG.normal(size=(N, 3)), RNG.normal(size=N), RNG.random(N)
UNSEEN = RNG.normal(size=(N, 3))
CURRENT = np.arange(N) % 2


def fit(treatment, current=None, features=X, groups=2, prognosis=X[:, 0], outcome_terms=()):
    visits = WlsData.from_visits(features, np.arange(N), treatment * 1, NOISE, np.eye(groups), current)
    return StratifiedPropensity.fit(PropensityData(visits, prognosis, outcome_terms))


def predict(model, features, current=CURRENT):
    return model.predict_proba(Covariates(features, current, prognosis=features[:, 0]))


def guideline(features):
    return np.where(CURRENT, 0.9, np.where(features[:, 2] > 0.7, 0.6, 0.05))


@pytest.fixture(scope="module")
def model():
    return fit(guideline(X) > DRAW, CURRENT)


@pytest.mark.parametrize("features", [X, UNSEEN], ids=["training", "unseen"])
def test_a_threshold_in_prescribing_is_found(model, features):
    propensity = predict(model, features)
    np.testing.assert_allclose(propensity.sum(axis=1), 1)
    assert np.abs(propensity[:, 1] - guideline(features)).mean() < 0.04


def test_a_visit_s_propensity_does_not_depend_on_its_batch(model):
    whole = predict(model, UNSEEN)
    for rows in ([], [7], UNSEEN[:, 0] > 1):
        np.testing.assert_allclose(predict(model, UNSEEN[rows], CURRENT[rows]), whole[rows], rtol=1e-10)


def test_a_prior_treatment_without_training_visits_gets_the_overall_shares(model):
    share = (guideline(X) > DRAW).mean()
    np.testing.assert_allclose(predict(model, UNSEEN[:3], np.full(3, -1)), [[1 - share, share]] * 3)


def test_a_batch_needs_its_prognosis(model):
    with pytest.raises(ValueError, match="prognosis"):
        model.predict_proba(Covariates(X, CURRENT))


def test_on_flags_it_is_scikit_learn_s_logistic_regression_within_each_stratum():
    flags, flat = (X > 0) * 1.0, np.zeros(N)
    treatment = expit(np.where(CURRENT, 1, -1) * (flags @ [1, -0.5, 0] + 0.5)) > DRAW
    model = fit(treatment, CURRENT, flags, prognosis=flat)
    propensity = model.predict_proba(Covariates(flags, CURRENT, prognosis=flat))
    for rows in (CURRENT == 0, CURRENT == 1):
        reference = LogisticRegression(C=PRIOR_VARIANCE, tol=1e-10).fit(flags[rows], treatment[rows])
        np.testing.assert_allclose(propensity[rows], reference.predict_proba(flags[rows]), atol=1e-4)


def test_several_treatments_share_the_probability_and_one_never_given_gets_none():
    def truth(features):
        return softmax(np.outer(features[:, 1], [0, 0.7, -0.7]), axis=1)

    treatment = (truth(X).cumsum(axis=1) < DRAW[:, None]).sum(axis=1)
    propensity = predict(fit(treatment, groups=4), UNSEEN)
    np.testing.assert_allclose(propensity.sum(axis=1), 1)
    assert np.abs(propensity[:, :3] - truth(UNSEEN)).mean() < 0.04 and not propensity[:, 3].any()


def test_a_rare_treatment_gets_one_probability_for_all():
    treatment = X[:, 1] > np.sort(X[:, 1])[-11]
    np.testing.assert_allclose(predict(fit(treatment), UNSEEN)[:, 1], 10 / N)


def test_the_outcome_model_s_prognosis_and_steps_are_among_the_predictors():
    step, hidden = Factor(0, "step", 0.3), UNSEEN[:, 0]
    truth = expit(hidden + 0.5 * step(X))
    model = fit(truth > DRAW, prognosis=hidden, outcome_terms=[(), (step,)])
    assert (step,) in model.basis.terms
    assert np.abs(model.predict_proba(Covariates(X, CURRENT, prognosis=hidden))[:, 1] - truth).mean() < 0.04
