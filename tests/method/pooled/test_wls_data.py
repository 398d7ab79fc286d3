import numpy as np
import pytest

from rxspark.method.pooled.wls_data import WlsData


def visits(patients, outcome, current=None):
    group = np.zeros(len(patients), int)
    return WlsData.from_visits(np.zeros((len(group), 1)), patients, group, outcome, np.eye(2), current)


def test_each_current_treatment_is_a_stratum_and_a_trial_has_one():
    current = np.array([-1, 0, 1])
    cohort, trial = visits(np.arange(3), np.zeros(3), current), visits(np.arange(3), np.zeros(3))
    assert (cohort.strata, cohort.prior_treatment.tolist(), cohort.current.tolist()) == (3, [0, 1, 2], [-1, 0, 1])
    assert (trial.strata, trial.prior_treatment.tolist(), trial.current.tolist()) == (1, [0, 0, 0], [-1, -1, -1])


@pytest.mark.parametrize("copies", [1, 4])
def test_the_design_effect_of_copied_visits_is_their_number(copies):
    rows = np.arange(20).repeat(copies)
    assert visits(rows, np.random.default_rng(0).normal(size=20)[rows]).design_effect() == pytest.approx(copies)


def test_there_are_no_folds_if_one_would_be_empty():
    assert np.sum(visits(np.arange(10), np.zeros(10)).folds, axis=0).tolist() == [1] * 10
    assert visits(np.arange(4), np.zeros(4)).folds == []
