"""The step of Newton's method that a large table takes from its sample's propensities."""

import numpy as np
import pytest
from scipy.special import expit, logit, softmax

from rxspark.evaluation.nuisance import one_step
from rxspark.evaluation.nuisance.one_step import leading_columns, newton_sums, updated
from rxspark.method.policy.switch_rule import draw_from

N, OWN = 40_000, slice(1000)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 6))
SCORES = X[:, :3] * [0.8, 0.4, 0] + [0, -1, -2]
TRUE, SHRUNK = softmax(SCORES, axis=1), softmax(SCORES - 0.5 * X[:, :3] * [0.8, 0.4, 0], axis=1)
GIVEN, NONE, CURRENT = draw_from(TRUE, RNG.random(N)), np.full(N, -1), RNG.integers(0, 3, N)
IS_CURRENT = CURRENT[:, None] == np.arange(3)


def stepped(propensity, given=GIVEN, current=NONE):
    return updated(X[OWN], propensity[OWN], given[OWN], current[OWN], newton_sums(X, propensity, given, current))


def with_renewal(renewed, fresh):
    return renewed[:, None] * IS_CURRENT + (1 - renewed[:, None]) * fresh


def test_with_two_treatments_the_step_nearly_reaches_the_logistic_regression():
    given, start = (np.random.default_rng(1).random(N) < expit(X[:, 0] - 1)) * 1, expit(0.7 * X[:, 0] - 1)
    found = stepped(np.column_stack([1 - start, start]), given)
    assert np.polyfit(X[OWN, 0], logit(found[:, 1]), 1) == pytest.approx([1, -1], abs=0.05)


def test_shrunk_propensities_are_restored_and_true_ones_left_alone():
    def error(propensity):
        return np.log(propensity[OWN] / TRUE[OWN]).std()

    assert error(stepped(SHRUNK)) < error(SHRUNK) / 3 and error(stepped(TRUE)) < 0.05
    assert stepped(SHRUNK).sum(axis=1) == pytest.approx(1)


def test_both_staying_and_the_choice_of_a_move_are_restored():
    true, shrunk = with_renewal(expit(1 + 0.8 * X[:, 3]), TRUE), with_renewal(expit(1 + 0.4 * X[:, 3]), SHRUNK)
    found = stepped(shrunk, draw_from(true, np.random.default_rng(2).random(N)), CURRENT)
    for cells in (IS_CURRENT[OWN], ~IS_CURRENT[OWN]):
        after, before = (np.log(own / true[OWN])[cells].std() for own in (found, shrunk[OWN]))
        assert after < before / 3
    assert found.sum(axis=1) == pytest.approx(1)


def test_visits_that_kept_a_treatment_which_cannot_be_given_do_not_move_the_others():
    true = with_renewal(expit(2 * X[:, 3]), TRUE)
    moves = (true * ~IS_CURRENT)[OWN]
    found = stepped(true * ~IS_CURRENT, draw_from(true, np.random.default_rng(3).random(N)), CURRENT)
    assert np.abs(found - moves / moves.sum(axis=1, keepdims=True)).mean() < 0.01


def test_a_part_learns_nothing_from_its_own_treatments():
    assert stepped(SHRUNK, np.where(np.arange(N) < OWN.stop, 2, GIVEN)) == pytest.approx(stepped(SHRUNK))
    alone = newton_sums(X[OWN], SHRUNK[OWN], GIVEN[OWN], NONE[OWN])
    assert updated(X[OWN], SHRUNK[OWN], GIVEN[OWN], NONE[OWN], alone) == pytest.approx(SHRUNK[OWN])


def test_a_treatment_that_cannot_be_given_stays_so_and_a_wild_step_is_held_back():
    found = stepped(np.where(X[:, 5:] > 0, [0.5, 0.5, 0], [1 - 2e-6, 1e-6, 1e-6]))
    assert (found[X[OWN, 5] > 0, 2] == 0).all() and found[X[OWN, 5] <= 0, 2].max() < 1e-5


def test_a_wide_table_keeps_the_columns_that_bear_on_the_treatment_or_the_outcome(monkeypatch):
    assert leading_columns(X, GIVEN, 3, X[:, 4]).tolist() == list(range(6))
    monkeypatch.setattr(one_step, "MAX_ENTRIES", 6 * 4**2)
    assert leading_columns(np.column_stack([X, np.ones(N)]), GIVEN, 3, X[:, 4]).tolist() == [0, 1, 4]
