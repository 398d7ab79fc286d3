from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxspark.method.policy import policy_tree
from rxspark.method.policy.policy_tree import fit_policy_tree


def best_by_trying_all(answers, rewards, depth, min_leaf):
    totals = [rewards.sum(axis=0).max()]
    for yes in answers.T if depth else ():
        if min(yes.sum(), (~yes).sum()) >= min_leaf:
            totals.append(
                sum(best_by_trying_all(answers[rows], rewards[rows], depth - 1, min_leaf) for rows in (yes, ~yes))
            )
    return max(totals)


def earned(tree, answers, rewards):
    return rewards[np.arange(len(rewards)), tree.actions(answers)].sum()


@given(st.integers(0, 10_000), st.integers(1, 2), st.integers(1, 12))
def test_no_tree_earns_more(seed, depth, min_leaf):
    rng = np.random.default_rng(seed)
    answers, rewards = rng.random((60, 6)) < rng.random(6), rng.normal(size=(60, 3))
    tree = fit_policy_tree(answers, rewards, depth, min_leaf, clear_gain=0)
    assert earned(tree, answers, rewards) == pytest.approx(best_by_trying_all(answers, rewards, depth, min_leaf))


@pytest.mark.parametrize(
    ("depth", "best"), [(2, lambda a: a[:, 3] ^ a[:, 5]), (3, lambda a: np.where(a[:, 0], a[:, 1], a[:, 2] & a[:, 3]))]
)
def test_questions_that_only_pay_together_are_found(depth, best):
    answers = np.array(list(product([False, True], repeat=9)) * 4)
    rewards = np.eye(2)[best(answers) * 1] + np.random.default_rng(0).normal(size=(len(answers), 2))
    assert (fit_policy_tree(answers, rewards, depth, 20).actions(answers) == best(answers)).all()


def test_no_question_is_asked_for_the_sake_of_noise():
    rng = np.random.default_rng(0)
    answers, noise = rng.random((2000, 40)) < 0.5, rng.normal(size=(2000, 2))
    assert not fit_policy_tree(answers, noise + np.array([0, 0.1]), 2, 50).branches
    tree = fit_policy_tree(answers, noise + np.eye(2)[answers[:, 7] * 1], 2, 50)
    assert tree.question == 7 and [branch.action for branch in tree.branches] == [0, 1]


@pytest.mark.parametrize("seed", range(30))
def test_the_first_of_equally_good_ways_to_begin_is_taken(seed):
    """The last question settles everything, so any other may come before it."""
    rng = np.random.default_rng(seed)
    answers = rng.random((500, 9)) < 0.4
    gains = np.where(answers[:, -1], 1, -1) * rng.random(500)
    assert policy_tree._first_questions(answers, np.column_stack([0 * gains, gains]), 2, 10) == [8, 0]


def test_rows_taken_a_few_at_a_time_give_the_same_tree(monkeypatch):
    rng = np.random.default_rng(0)
    answers, rewards = rng.random((500, 12)) < 0.5, rng.normal(size=(500, 3))
    whole = fit_policy_tree(answers, rewards, 2, 10, clear_gain=0)
    monkeypatch.setattr(policy_tree, "ROWS_AT_ONCE", 70)
    assert whole.branches and fit_policy_tree(answers, rewards, 2, 10, clear_gain=0) == whole
