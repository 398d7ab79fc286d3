import numpy as np
import pytest
from scipy.special import expit

from rxspark.method.context.sites import Sites
from rxspark.method.moves.arm_means import ArmMeans
from rxspark.method.pooled.wls_data import WlsData

N = 20_000


def fitted(group, outcome, mu_hat, propensity, patients=None):
    patients = np.arange(len(group)) if patients is None else patients
    visits = WlsData.from_visits(np.zeros((len(group), 1)), patients, group, outcome, np.eye(2))
    return ArmMeans.fit(visits, mu_hat, propensity, Sites.from_visits((), patients, group))


@pytest.mark.parametrize("right", ["outcome model", "propensity"])
def test_either_model_removes_confounding(right):
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    chance, truth = expit(x), x[:, None] + [0, -0.5]
    group = (rng.random(N) < chance) * 1
    models = (truth, np.full((N, 2), 0.5)) if right == "outcome model" else (0 * truth, np.c_[1 - chance, chance])
    change, error = fitted(group, truth[np.arange(N), group] + rng.normal(size=N), *models).difference(1, 0)
    assert abs(change + 0.5) < 3 * error < 0.1


def test_in_a_trial_it_is_the_difference_of_means_and_repeats_add_no_evidence():
    group, outcome = np.arange(400) % 2, np.random.default_rng(0).normal(size=400)
    means = [outcome[group == m].mean() for m in (0, 1)]
    error = np.sqrt(sum(outcome[group == m].var() / 200 for m in (0, 1)))
    for copies in (1, 3):
        shape, rows = (400 * copies, 2), np.repeat(np.arange(400), copies)
        estimate = fitted(group[rows], outcome[rows], np.broadcast_to(means, shape), np.full(shape, 0.5), rows)
        assert estimate.difference(1, 0) == pytest.approx((means[1] - means[0], error))


def test_a_lucky_rare_treatment_falls_behind_and_two_keep_their_order():
    assert ArmMeans((0, -0.3, 0.1, -0.4), np.diag([0.05, 0.05, 0.05, 0.4]) ** 2).shrunk.argmin() == 1
    assert ArmMeans((0, -0.01), np.diag([0.05, 0.4]) ** 2).shrunk.argmin() == 1
