import numpy as np
import pytest

from rxspark.method.leaks import outcome_leaks, treatment_leaks, usual_treatment

N = 400
RNG = np.random.default_rng(0)
HONEST, NOISE = RNG.normal(size=(N, 3)), RNG.normal(size=N)
BASELINE = RNG.normal(8, 1, N)
OUTCOME = BASELINE + 0.5 * HONEST[:, 0] + 0.5 * RNG.normal(size=N)
CURRENT = RNG.integers(0, 2, N)
TREATMENT = np.where(RNG.random(N) < 0.3, 1 - CURRENT, CURRENT)


def beside_honest(*columns):
    features = np.column_stack([HONEST, *columns])
    return (features - np.nanmean(features, axis=0)) / np.nanstd(features, axis=0)


@pytest.mark.parametrize("baseline", [BASELINE, None], ids=["with a baseline", "without"])
def test_honest_features_are_no_leak(baseline):
    assert outcome_leaks(HONEST, OUTCOME, baseline) == []


@pytest.mark.parametrize(
    "leak",
    [
        OUTCOME,
        np.exp(OUTCOME),
        OUTCOME - BASELINE,
        OUTCOME / BASELINE,
        OUTCOME < BASELINE,
        np.where(OUTCOME < BASELINE, np.nan, NOISE),
    ],
    ids=["copy", "curved", "change", "ratio", "responded", "missing"],
)
def test_a_column_that_gives_the_outcome_away_is_found(leak):
    assert outcome_leaks(beside_honest(leak), OUTCOME, BASELINE) == [(3,)]


def test_two_columns_can_leak_together():
    assert outcome_leaks(beside_honest(OUTCOME + 3 * NOISE, NOISE), OUTCOME, BASELINE) == [(3, 4)]
    assert treatment_leaks(beside_honest(TREATMENT + 3 * NOISE, NOISE), TREATMENT, CURRENT) == [(3, 4)]


def test_too_few_visits_with_a_baseline_show_no_leak():
    assert outcome_leaks(beside_honest(OUTCOME), OUTCOME, np.where(np.arange(N) < 20, BASELINE, np.nan)) == []


def test_a_column_may_follow_the_current_treatment_but_not_the_one_given():
    assert treatment_leaks(beside_honest(CURRENT), TREATMENT, CURRENT) == []
    assert treatment_leaks(beside_honest(TREATMENT), TREATMENT, CURRENT) == [(3,)]


def test_the_usual_treatment_of_a_level_is_learned_from_the_other_half():
    levels, treatment = np.array([0, 0, 0, 0, 1, 1]), np.array([2, 2, 2, 2, 1, 3])
    assert usual_treatment(levels, treatment).tolist() == [2, 2, 2, 2, 3, 1]
