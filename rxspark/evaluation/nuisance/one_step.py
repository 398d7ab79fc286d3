"""Updating the sample's propensities by one step of Newton's method on the rest of a large table.

The AIPW estimate is off by the product of the two nuisance models' errors. A model that was learned from a small sample
is shrunk, and that error stays as the table grows and the interval narrows. So each treatment's log odds get a linear
term, from the score and the information of a logistic regression. Both are sums, and so add up over the parts.
Those who are on the treatment already have a regression of their own, since staying has other causes than starting.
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
    if design.shape[1] <= (room := isqrt(MAX_ENTRIES // (2 * groups)) - 1):
        return np.arange(design.shape[1])
    responses = np.column_stack([np.eye(groups)[treatment], prognosis])
    responses = (responses - responses.mean(axis=0)) / responses.std(axis=0).clip(1e-9)
    closeness = np.abs(responses.T @ design).max(axis=0) / design.std(axis=0).clip(1e-9)
    return np.sort(np.argsort(-closeness, kind="stable")[:room])


def newton_sums(columns: Floats, propensity: Floats, treatment: Ints, current: Ints) -> Sums:
    """For starting each treatment, and then for staying on each. A visit whose treatment had no chance is left out."""
    design, propensity, groups = _with_intercept(columns), _shares(propensity), propensity.shape[1]
    residuals, roots = np.eye(groups)[treatment] - propensity, np.sqrt(propensity * (1 - propensity))
    is_on, is_possible = current[:, None] == np.arange(groups), at_treatment(propensity, treatment) > 0
    cases = [(rows & is_possible, a) for side in (~is_on, is_on) for a, rows in enumerate(side.T)]
    weighted = (design[rows] * roots[rows, a, None] for rows, a in cases)
    return Sums(
        score=np.array([(rows * residuals[:, a]) @ design for rows, a in cases]),
        information=np.array([own.T @ own for own in weighted]),
    )


def updated(columns: Floats, propensity: Floats, treatment: Ints, current: Ints, total: Sums) -> Floats:
    """A part's propensities after the step of the other parts in the `total`. One that is 0 stays so.

    The penalty expects the columns together to move the log odds by about 1.
    """
    own, width = newton_sums(columns, propensity, treatment, current), columns.shape[1] + 1
    curvature, propensity = total.information - own.information + width * np.eye(width), _shares(propensity)
    slopes = np.linalg.solve(curvature, (total.score - own.score)[..., None])[..., 0]
    start, stay = np.hsplit(np.clip(_with_intercept(columns) @ slopes.T, -MAX_STEP, MAX_STEP), 2)
    tilted = propensity * np.exp(np.where(current[:, None] == np.arange(propensity.shape[1]), stay, start))
    return _shares(tilted / (tilted + 1 - propensity))


def _shares(values: Floats) -> Floats:
    return values / values.sum(axis=1, keepdims=True).clip(1e-300)


def _with_intercept(columns: Floats) -> Floats:
    return np.column_stack([columns, np.ones(len(columns))])
