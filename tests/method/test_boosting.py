import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from rxspark.method.boosting import ROUNDS, cross_fit_boosted, fit_early_stopped
from rxspark.method.folds import FOLDS, out_of_fold

N = 600
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(N, 2)), RNG.normal(size=N)
STEP, ONES = np.where(X[:, 0] > 0, 1.0, -1.0), np.ones(N)
PATIENTS = np.arange(N)
FOLD_ROWS = [fold == PATIENTS % FOLDS for fold in range(FOLDS)]


SHAPE = {"min_samples_leaf": 30, "max_bins": 63, "early_stopping": False}


def mixed(rows, seed):
    """A measurement, one with many ties, a count, a rare flag and a constant."""
    rng = np.random.default_rng(seed)
    size = rng.normal(size=rows)
    return np.column_stack(
        [size, (15 * rng.normal(size=rows)).round(), rng.poisson(1, rows), rng.random(rows) < 0.1, np.ones(rows)]
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_each_fold_s_trees_are_those_that_scikit_learn_fits_to_the_other_folds(weighted):
    inputs, unseen, weights = mixed(N, 1), mixed(200, 2), RNG.uniform(0.2, 2, N) if weighted else ONES
    outcome, others = 5 + np.sign(inputs[:, 0]) + inputs[:, 2] * inputs[:, 3] + NOISE, ~FOLD_ROWS[2]
    boosted = cross_fit_boosted(inputs, outcome, weights, FOLD_ROWS, ridge=3)[2]
    reference = HistGradientBoostingRegressor(max_iter=len(boosted.trees), max_depth=4, l2_regularization=3, **SHAPE)
    reference.fit(inputs[others], outcome[others], weights[others] if weighted else None)
    expected = np.array([*reference.staged_predict(unseen)]) - np.average(outcome[others], weights=weights[others])
    np.testing.assert_allclose(boosted.stages(unseen), [np.zeros(len(unseen)), *expected], atol=1e-10)
    np.testing.assert_allclose(boosted.predict(unseen), expected[-1], atol=1e-10)


@pytest.mark.parametrize("rows", [45, 1260, 1300], ids=["too few to split", "quantiles between rows", "others"])
@pytest.mark.parametrize("classes", [0, 2, 4])
def test_early_stopped_trees_are_those_of_scikit_learn(classes, rows):
    inputs, unseen, losses = mixed(rows, 3), mixed(200, 4), iter([1, 2])
    target = inputs[:, 0] * inputs[:, 2] + inputs[:, 1] / 15 + np.random.default_rng(5).normal(size=rows)
    target = 3 * target.round().clip(0, classes - 1).astype(int) if classes else target
    model = fit_early_stopped(inputs, target, lambda _: next(losses), 3, classify=classes > 0)
    kind = HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor
    reference = kind(max_iter=ROUNDS[1], max_leaf_nodes=16, l2_regularization=min(classes, 1), **SHAPE)
    call = "predict_proba" if classes else "predict"
    np.testing.assert_allclose(
        *(getattr(own, call)(unseen) for own in (model, reference.fit(inputs, target))), atol=1e-9
    )
    assert model.classes_.tolist() == list(range(0, 3 * classes, 3))


@pytest.mark.parametrize("classify", [False, True])
def test_rounding_error_in_the_inputs_does_not_change_the_trees(classify):
    """Here it even gives the target away, in the ties and in the constant."""
    exact, target = mixed(N, 7) / 3, STEP + NOISE > 0
    clean, blurred = (
        getattr(
            fit_early_stopped(inputs, target * 1, lambda _: 1, 0, classify), "predict_proba" if classify else "predict"
        )(inputs)
        for inputs in (exact, exact + 1e-14 * STEP[:, None])
    )
    np.testing.assert_array_equal(blurred, clean)


def test_a_wide_table_has_more_bins_than_two_bytes_can_number():
    inputs = np.random.default_rng(6).normal(size=(200, 1100))
    model = fit_early_stopped(inputs, np.sign(inputs[:, -1]), lambda _: 1, 0)
    assert {tree.feature[0] for tree in model.sums[0].trees} == {1099}


def test_cross_fitted_trees_find_a_step():
    models = cross_fit_boosted(X, STEP + 0.3 * NOISE, ONES, FOLD_ROWS)
    assert np.abs(out_of_fold(models, X, PATIENTS) - STEP).mean() < 0.2


def test_no_trees_are_kept_for_noise_or_without_folds():
    assert cross_fit_boosted(X, NOISE, ONES, FOLD_ROWS) == ()
    assert cross_fit_boosted(X, STEP, ONES, []) == ()


@pytest.mark.parametrize(("losses", "rounds"), [([9], ROUNDS[0]), ([4, 3, 3], ROUNDS[2])])
def test_early_stopping_ends_when_the_loss_no_longer_falls(losses, rounds):
    remaining = iter(losses)
    model = fit_early_stopped(X, STEP + NOISE, lambda model: next(remaining), baseline=5)
    assert len(model.sums[0].trees) == rounds


def test_early_stopped_trees_estimate_a_probability():
    truth, validation = 0.5 + 0.3 * STEP, FOLD_ROWS[0]
    event = np.random.default_rng(1).random(N) < truth

    def brier(model):
        return np.mean((model.predict_proba(X[validation])[:, 1] - event[validation]) ** 2)

    model = fit_early_stopped(X[~validation], event[~validation], brier, 0.25, classify=True)
    assert np.abs(model.predict_proba(X[validation])[:, 1] - truth[validation]).mean() < 0.12
