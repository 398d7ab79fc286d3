import numpy as np
import pytest

from rxspark.method.pooled.interactions import fit_interactions
from rxspark.method.pooled.wls_data import WlsData

N = 3000
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(N, 8)), RNG.normal(0, 0.5, N)
GROUP = (X[:, 0] + RNG.normal(size=N) > 0) * 1  # confounded by the first feature


def test_repeating_a_patient_s_visit_adds_no_certainty():
    def error(copies):
        rows, outcome = np.arange(600).repeat(copies), GROUP * X[:, 1] + NOISE
        data = WlsData.from_visits(X[rows], rows, GROUP[rows], outcome[rows], np.eye(2))
        return fit_interactions(data).interactions.variance(X).mean()

    assert error(5) == pytest.approx(error(1), rel=0.1)
