"""Updating the sample's propensities by one step of Newton's method on the rest of a large table.

The AIPW estimate is off by the product of the two nuisance models' errors. A model that was learned from a small sample
is shrunk, and that error stays as the table grows and the interval narrows. So the log odds get a linear term, from the
score and the information of a logistic regression. Both are sums, and so add up over the parts. As in
`TwoStagePropensity`, one regression is for staying on the current treatment, and the others are among those who move.
"""

from math import isqrt

import numpy as np

from rxspark.evaluation.design.by_visit import at_treatment
from rxspark.evaluation.statistic import Sums
from rxspark.method.arrays import Floats, Ints

# A part's information matrices have at most this many entries together.
MAX_ENTRIES = 2**18
# One step is not trusted to move the log odds further than this.
MAX_STEP = 1.5


def leading_columns(design: Floats, treatment: Ints, groups: int, prognosis: Floats) -> Ints:
    """As many as the sums have room for: those that go most closely with a treatment or with the prognosis."""
    if design.shape[1] <= (room := isqrt(MAX_ENTRIES // (groups + 1)) - 1):
        return np.arange(design.shape[1])
    responses = np.column_stack([np.eye(groups)[treatment], prognosis])
    responses = (responses - responses.mean(axis=0)) / responses.std(axis=0).clip(1e-9)
    closeness = np.abs(responses.T @ design).max(axis=0) / design.std(axis=0).clip(1e-9)
    return np.sort(np.argsort(-closeness, kind="stable")[:room])


def newton_sums(columns: Floats, propensity: Floats, treatment: Ints, current: Ints) -> Sums:
    """For each of the `_stages`, with an intercept last. A visit whose treatment had no chance takes no part."""
    design, stages, stayed = _with_intercept(columns), _stages(propensity, current), treatment == current
    happened = np.column_stack([np.eye(propensity.shape[1])[treatment], stayed])
    takes_part = np.repeat(at_treatment(propensity, treatment)[:, None] > 0, stages.shape[1], axis=1)
    takes_part[stayed, :-1] = False
    roots = np.sqrt(takes_part * stages * (1 - stages)).T
    weighted = (design[root > 0] * root[root > 0, None] for root in roots)
    return Sums(
        score=(takes_part * (happened - stages)).T @ design, information=np.array([own.T @ own for own in weighted])
    )


def updated(columns: Floats, propensity: Floats, treatment: Ints, current: Ints, total: Sums) -> Floats:
    """A part's propensities after the step of the other parts in the `total`. One that is 0 stays so.

    The penalty expects the columns together to move the log odds by about 1.
    """
    own, width = newton_sums(columns, propensity, treatment, current), columns.shape[1] + 1
    curvature, stages = total.information - own.information + width * np.eye(width), _stages(propensity, current)
    slopes = np.linalg.solve(curvature, (total.score - own.score)[..., None])[..., 0]
    tilted = stages * np.exp(np.clip(_with_intercept(columns) @ slopes.T, -MAX_STEP, MAX_STEP))
    moves, stay = np.hsplit(tilted / (tilted + 1 - stages), [-1])
    return np.where(current[:, None] == np.arange(moves.shape[1]), stay, (1 - stay) * _shares(moves))


def _stages(propensity: Floats, current: Ints) -> Floats:
    """Each treatment's probability for a patient who moves, and last the probability that she stays."""
    is_current = current[:, None] == np.arange(propensity.shape[1])
    return np.column_stack([_shares(propensity * ~is_current), (_shares(propensity) * is_current).sum(axis=1)])


def _shares(values: Floats) -> Floats:
    return values / values.sum(axis=1, keepdims=True).clip(1e-300)


def _with_intercept(columns: Floats) -> Floats:
    return np.column_stack([columns, np.ones(len(columns))])
