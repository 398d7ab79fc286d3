import numpy as np
import pytest
from evaluation.hand_built import endpoint, scored
from hypothesis import given
from hypothesis import strategies as st

from rxspark.evaluation.aipw.scores import PolicyShift, score


def test_a_score_by_hand():
    scores = scored([0.5, 0.5], endpoint([0], [6], [5, 7], [0.25, 0.75]))
    # 0.5·5 + 0.5·7 + (0.5 / 0.25)·(6 − 5), less the observed 6
    assert (scores.influence[0], scores.weight[0]) == (2, 2)


@given(st.integers(0, 10_000), st.sampled_from(["weights", "outcome"]))
def test_either_model_may_be_wrong(seed, wrong):
    """One kind of patient, with each treatment once with an outcome and once without, so that the mean is a sum."""
    rng = np.random.default_rng(seed)
    propensity, believed = 0.1 + 0.7 * rng.dirichlet(np.ones(3), 2)
    (truth, guess), (followed, supposed) = rng.normal(size=(2, 3)), rng.uniform(0.2, 1, (2, 3))
    models = (truth, believed, supposed) if wrong == "weights" else (guess, propensity, followed)
    outcome = endpoint([0, 1, 2] * 2, [*truth, *[np.nan] * 3], *models)
    moves, shares = rng.dirichlet(np.ones(3), 3), np.append(propensity * followed, propensity * (1 - followed))

    assert shares @ scored(moves[0], outcome).influence == pytest.approx((moves[0] - propensity) @ truth)
    modified = PolicyShift.modifying(lambda start: moves[[start] * 6], outcome.treatment, outcome.propensity)
    assert shares @ score(modified, outcome).influence == pytest.approx((propensity @ moves - propensity) @ truth)


def test_keeping_the_treatment_given_gains_exactly_nothing():
    outcome = endpoint([0, 1], [3, 4], [1, 1], [1e-9, 1])
    keeping = PolicyShift.modifying(lambda start: np.eye(2)[[start] * 2], outcome.treatment, outcome.propensity)
    assert not score(keeping, outcome).influence.any()


def test_those_who_stay_stand_in_for_the_lost_up_to_a_limit():
    outcome = endpoint([0, 0, 1], [3, np.nan, 3], [1, 1], [0.5, 0.5], [0.5, 0.01])
    assert outcome.ipcw.tolist() == [2, 0, 20] and outcome.pseudo_outcome.tolist() == [5, 1, 41]
    assert outcome.clipped.tolist() == [[False, True], [False, True], [True, True]]
