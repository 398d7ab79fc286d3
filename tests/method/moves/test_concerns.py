import numpy as np
import pytest
from scipy.special import expit

from rxspark.method.context.sites import Sites
from rxspark.method.moves import attrition
from rxspark.method.moves.concerns import Concern, Concerns
from rxspark.method.moves.extremes import gathered_extremes
from rxspark.method.pooled.wls_data import WlsData

N, RNG = 4000, np.random.default_rng(0)
X, CHANCE, LUCK, PATIENTS = RNG.normal(size=(N, 1)), *RNG.random((2, N)), np.arange(N)
PROPENSITY = expit(np.hstack([-X, X]))
GROUP = np.less(CHANCE, PROPENSITY[:, 1]) * 1
VISITS = WlsData.from_visits(X, PATIENTS, GROUP, X[:, 0], np.eye(2))


def concerns_for(chance, code):
    sites, fate = Sites.from_visits((), PATIENTS, GROUP), code * np.less(LUCK, chance)
    return list(attrition.differential_attrition(VISITS, fate, PROPENSITY, sites, ~np.eye(2, dtype=bool)))


def test_harms_under_one_treatment_are_found_with_what_they_add_to_its_mean():
    excess = 10.0 * (GROUP == 1) * (LUCK < 0.01)
    assert gathered_extremes(excess, 1, GROUP, PATIENTS, 1) == [
        Concern("extremes", 1, amount=pytest.approx(excess[GROUP == 1].mean()))
    ]
    assert not gathered_extremes(excess, 1, GROUP, PATIENTS * (excess == 0), 1), "they are one patient's"


def test_scattered_errors_are_seldom_taken_for_harms():
    errors = (100 * rng.exponential(size=N) * (rng.random(N) < 0.005) for rng in np.random.default_rng(1).spawn(100))
    assert sum(bool(gathered_extremes(excess, 1, GROUP, PATIENTS, 1)) for excess in errors) <= 8


@pytest.mark.parametrize(("kind", "code", "extra"), [("loss", attrition.LOST, 0.25), ("death", attrition.DIED, 0.05)])
def test_attrition_counts_if_the_treatment_causes_it_and_not_if_the_features_explain_it(kind, code, extra):
    assert concerns_for(0.02 + extra * GROUP, code) == [Concern(kind, 1, 0, pytest.approx(extra, rel=0.3))]
    assert concerns_for(expit(X[:, 0] - 1), code) == []


def test_the_weights_restore_the_mean_of_those_who_are_lost_at_random():
    fate = attrition.LOST * np.less(LUCK, expit(X[:, 0] - 1))
    weights = attrition.follow_up_weights(VISITS, fate, X[:, 0])
    assert X[fate == 0].mean() < -0.2 and np.average(X[:, 0], weights=weights) == pytest.approx(X.mean(), abs=0.05)


def test_only_a_move_away_from_more_deaths_stays_open():
    def withheld(kind):
        return np.argwhere(Concerns(2, (Concern(kind, 1, 0),)).withheld).tolist()

    assert withheld("death") == [[0, 1], [2, 1]] and withheld("loss") == [[0, 1], [1, 0], [2, 1]]


@pytest.mark.parametrize(
    ("patients", "size", "is_harm"), [(12, 1, 0), (12, 12, 1), (12, 80, 1), (4, 80, 0), (4, 20, 1)]
)
def test_harms_of_a_treatment_that_most_get_count_unless_they_are_slight_or_a_few_slips(patients, size, is_harm):
    group, excess = np.less(PATIENTS, 0.9 * N) * 1, size * np.less(PATIENTS, patients)
    assert len(gathered_extremes(excess * 1.0, 1, group, PATIENTS, 1)) == is_harm


def test_the_trimming_bound_drops_the_worst_share_of_all_who_were_treated():
    assert attrition.trimming_bound(np.array([4, np.nan, 1, 2, 9]), 0.2) == pytest.approx(4 - 7 / 3)
