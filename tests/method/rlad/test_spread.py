import numpy as np
import pytest

from rxspark.method.rlad.regression import fit_rlad
from rxspark.method.rlad.spread import Spread, subsample_rows

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 4))
Y = X @ [3, 1, 0, 0] + RNG.normal(size=100)


def test_subsamples_are_distinct_rows_and_always_leave_one_out():
    assert len(set(subsample_rows(100, 0.9, 0, 0))) == 90
    assert len(subsample_rows(10, 0.99, 0, 0)) == 9
    assert set(subsample_rows(100, 0.9, 0, 0)) != set(subsample_rows(100, 0.9, 0, 1))


@pytest.mark.parametrize("refits", [3, 20])
def test_mean_and_covariance_give_algorithm_1_as_printed(refits):
    fits = [fit_rlad(X[rows], Y[rows], 0.01) for rows in (subsample_rows(100, 0.9, 0, i) for i in range(refits))]
    predictions = np.array([fit.predict(X) for fit in fits])
    mean, std = Spread.from_fits(fits).at(X)
    np.testing.assert_allclose(mean, predictions.mean(axis=0))
    np.testing.assert_allclose(std, predictions.std(axis=0, ddof=1))
