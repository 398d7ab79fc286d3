import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

from rxspark.method.boosting import ROUNDS, cross_fit_boosted, fit_boosted, fit_early_stopped
from rxspark.method.folds import FOLDS, out_of_fold
from rxspark.method.trees import Boosted

N = 600
RNG = np.random.default_rng(0)
X, UNSEEN, NOISE = RNG.normal(size=(N, 2)), RNG.normal(size=(200, 2)), RNG.normal(size=N)
STEP, ONES = np.where(X[:, 0] > 0, 1.0, -1.0), np.ones(N)
PATIENTS = np.arange(N)
FOLD_ROWS = [fold == PATIENTS % FOLDS for fold in range(FOLDS)]


@pytest.mark.parametrize("weights", [ONES, RNG.uniform(0.2, 2, N)], ids=["unweighted", "weighted"])
def test_trees_as_data_predict_as_scikit_learn_s_do_in_every_round(weights):
    outcome = 5 + STEP + NOISE
    reference = HistGradientBoostingRegressor(
        max_iter=8, max_depth=4, min_samples_leaf=30, max_bins=63, l2_regularization=3, early_stopping=False
    ).fit(X, outcome, None if weights is ONES else weights)
    expected = np.array([*reference.staged_predict(UNSEEN)]) - np.average(outcome, weights=weights)
    boosted = fit_boosted(X, outcome, 8, weights, ridge=3)
    np.testing.assert_allclose(boosted.stages(UNSEEN), [np.zeros(len(UNSEEN)), *expected], atol=1e-10)
    np.testing.assert_allclose(boosted.predict(UNSEEN), expected[-1], atol=1e-10)


def test_trees_that_were_copied_wrongly_are_an_error(monkeypatch):
    monkeypatch.setattr(Boosted, "predict", lambda self, features: np.zeros(len(features)))
    with pytest.raises(RuntimeError, match="scikit-learn"):
        fit_boosted(X, STEP, 2, ONES)


def test_cross_fitted_trees_find_a_step_and_each_is_fitted_without_its_fold():
    outcome = STEP + 0.3 * NOISE
    models = cross_fit_boosted(X, outcome, ONES, FOLD_ROWS)
    assert np.abs(out_of_fold(models, X, PATIENTS) - STEP).mean() < 0.2
    others = ~FOLD_ROWS[2]
    assert models[2].trees == fit_boosted(X[others], outcome[others], len(models[2].trees), ONES[others]).trees


def test_no_trees_are_kept_for_noise_or_without_folds():
    assert cross_fit_boosted(X, NOISE, ONES, FOLD_ROWS) == ()
    assert cross_fit_boosted(X, STEP, ONES, []) == ()


@pytest.mark.parametrize(("losses", "rounds"), [([9], ROUNDS[0]), ([4, 3, 3], ROUNDS[2])])
def test_early_stopping_ends_when_the_loss_no_longer_falls(losses, rounds):
    remaining = iter(losses)
    assert fit_early_stopped(X, STEP + NOISE, lambda model: next(remaining), baseline=5).n_iter_ == rounds


def test_early_stopped_trees_estimate_a_probability():
    truth, validation = 0.5 + 0.3 * STEP, FOLD_ROWS[0]
    event = np.random.default_rng(1).random(N) < truth

    def brier(model):
        return np.mean((model.predict_proba(X[validation])[:, 1] - event[validation]) ** 2)

    model = fit_early_stopped(X[~validation], event[~validation], brier, 0.25, classify=True)
    assert np.abs(model.predict_proba(X[validation])[:, 1] - truth[validation]).mean() < 0.12
