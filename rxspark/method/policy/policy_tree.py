"""Policy trees: the shallow tree of yes/no questions whose leaves' actions have the highest total reward.

With doubly robust scores as the rewards, this estimates the best policy of that depth. To depth two the search is
exhaustive, as in policytree. A deeper tree takes each question from the best tree of depth two at that place. That, and
the test that each question has to pass, are our own.

Athey and Wager (2021). Policy learning with observational data.
Sverdrup et al. (2020). policytree: policy learning via doubly robust empirical welfare maximization over trees.
"""

from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints

# A question is kept if it gains this many standard errors. It is the best of hundreds, so fewer would often be chance.
CLEAR_GAIN = 3.0
ROWS_AT_ONCE = 1_000


@dataclass(frozen=True)
class Node:
    """A leaf has an `action`. Any other node has a `question`, and a branch for no and one for yes."""

    action: int = -1
    question: int = -1
    branches: tuple["Node", ...] = ()

    @property
    def questions(self) -> set[int]:
        return {self.question}.union(*(branch.questions for branch in self.branches)) - {-1}

    def actions(self, answers: Flags) -> Ints:
        if not self.branches:
            return np.full(len(answers), self.action)
        no, yes = (branch.actions(answers) for branch in self.branches)
        return np.where(answers[:, self.question], yes, no)


def fit_policy_tree(answers: Flags, rewards: Floats, depth: int, min_leaf: int, clear_gain: float = CLEAR_GAIN) -> Node:
    """`answers` has a column per question, and `rewards` one per action. A leaf holds at least `min_leaf` rows."""
    if not (depth and answers.shape[1]) or len(answers) < 2 * min_leaf:
        return Node(action=int(rewards.sum(axis=0).argmax()))

    def earned(tree: Node) -> Floats:
        return rewards[np.arange(len(rewards)), tree.actions(answers)]

    # Each candidate must clearly beat the plainer ones before it, or a tree would ask questions for the sake of noise.
    best = fit_policy_tree(answers, rewards, depth - 1, min_leaf, clear_gain)
    for question in dict.fromkeys(_first_questions(answers, rewards, depth, min_leaf)):
        sides = (~answers[:, question], answers[:, question])
        no, yes = (fit_policy_tree(answers[rows], rewards[rows], depth - 1, min_leaf, clear_gain) for rows in sides)
        gain = earned(tree := Node(question=question, branches=(no, yes))) - earned(best)
        if gain.sum() > clear_gain * gain.std() * np.sqrt(len(gain)):
            best = tree
    return best


def _first_questions(answers: Flags, rewards: Floats, depth: int, min_leaf: int) -> list[int]:
    """The best question on its own and, if there is room for more, the best to begin with."""
    # Whole numbers add up exactly, so a tie goes to the first question on any processor. The last column counts rows.
    whole = np.rint(rewards / (np.abs(rewards).max() or 1) * 2**30)
    columns = np.column_stack([whole, np.ones(len(rewards))]).T
    yes = np.array([columns @ marks for marks in answers.T]).T
    no = columns.sum(axis=1)[:, None] - yes

    def value(sums: Floats) -> Floats:
        return np.where(sums[-1] >= min_leaf, sums[:-1].max(axis=0), -np.inf)

    totals = [value(yes) + value(no)]
    if depth > 1:
        both = _where_both(answers, columns.T.copy(), yes)
        second_only = yes[:, None, :] - both
        after_yes = value(both) + value(yes[:, :, None] - both)
        after_no = value(second_only) + value(no[:, :, None] - second_only)
        totals.append(np.maximum(after_yes.max(axis=1), value(yes)) + np.maximum(after_no.max(axis=1), value(no)))
    return [int(total.argmax()) for total in totals if np.isfinite(total.max())]


def _where_both(answers: Flags, values: Floats, yes: Floats) -> Floats:
    """Columns × questions × questions: the sum of the `values` where two answers are yes, given those where one is.

    Most questions have a rare answer, and only its rows are read.
    """
    both, answers = np.empty((*yes.shape, yes.shape[1])), np.ascontiguousarray(answers)
    for last, marks in enumerate(answers.T, 1):
        is_rare, sums = 2 * marks.sum() < len(marks), np.zeros((len(yes), last))
        rare = np.flatnonzero(marks == is_rare)
        for rows in np.split(rare, range(ROWS_AT_ONCE, len(rare), ROWS_AT_ONCE)):
            sums += values[rows].T @ answers[rows, :last].astype(float)
        both[:, last - 1, :last] = both[:, :last, last - 1] = sums if is_rare else yes[:, :last] - sums
    return both
