import numpy as np
import pytest

from rxspark.method.knn.repeated_visits import design_effect, variance_terms
from rxspark.method.knn.shortlists import Metric

RNG, PATIENTS = np.random.default_rng(0), np.arange(1000) // 5
X, FRAILTY, NOISE = RNG.normal(size=(1000, 2)), RNG.normal(size=200)[PATIENTS], RNG.normal(size=1000)


def effect(features, residuals, visits=1000):
    return design_effect(variance_terms(features, PATIENTS, residuals, Metric(np.ones(2), 20, visits)))


@pytest.mark.parametrize("visits", [1000, 100_000])
def test_with_fixed_features_it_is_kish_s_design_effect(visits):
    assert effect(X[PATIENTS], FRAILTY + NOISE, visits) == pytest.approx(1 + (5 - 1) * 0.5, rel=0.1)


def test_visits_that_are_far_apart_or_unrelated_add_nothing():
    assert effect(X, FRAILTY + NOISE) < 1.1 and effect(X[PATIENTS], NOISE) == 1
