import numpy as np
import pytest
from scipy.stats import chi2_contingency, chisquare
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from rxspark.method.folds import FOLDS, out_of_fold, patient_folds

PATIENTS = np.random.default_rng(0).integers(-(2**62), 2**62, 5000)


def test_a_patient_stays_in_one_fold():
    patients = PATIENTS[:40].repeat(3)
    folds = patient_folds(patients, balanced=True).reshape(40, 3)
    assert (folds == folds[:, :1]).all()
    assert np.bincount(folds[:, 0]).tolist() == [8] * 5


@pytest.mark.parametrize("purpose", [None, "nuisance"])
def test_a_patient_s_fold_is_uniform_and_does_not_depend_on_who_else_is_there(purpose):
    folds = patient_folds(PATIENTS, purpose)
    assert set(folds) == set(range(FOLDS)) and chisquare(np.bincount(folds)).pvalue > 0.01
    np.testing.assert_array_equal(patient_folds(PATIENTS[::-7], purpose), folds[::-7])


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("other", [None, "tuning"])
def test_folds_for_two_purposes_are_independent(other, balanced):
    pairs = FOLDS * patient_folds(PATIENTS, "nuisance", balanced) + patient_folds(PATIENTS, other, balanced)
    assert chi2_contingency(np.bincount(pairs, minlength=FOLDS**2).reshape(FOLDS, FOLDS))[1] > 0.01


def test_out_of_fold_predictions_are_scikit_learn_s():
    rng, patients = np.random.default_rng(1), PATIENTS[:50].repeat(2)
    X, y, split = rng.normal(size=(100, 3)), rng.normal(size=100), PredefinedSplit(patient_folds(patients))
    models = [LinearRegression().fit(X[train], y[train]) for train, _ in split.split()]
    np.testing.assert_allclose(out_of_fold(models, X, patients), cross_val_predict(LinearRegression(), X, y, cv=split))
    assert out_of_fold((), X, patients).tolist() == [0] * 100
