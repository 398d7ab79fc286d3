"""Updating the sample's propensities by one step of Newton's method on the rest of a large table.

The AIPW estimate is off by the product of the two nuisance models' errors. A model that was learned from a small sample
is shrunk, and that error stays as the table grows and the interval narrows. So each treatment's log odds get a linear
term, from the score and the information of a logistic regression. Both are sums, and so add up over the parts.
"""

from math import isqrt

import numpy as np

from rxspark.evaluation.statistic import Sums
from rxspark.method.arrays import Floats, Ints

# A part's information matrices have at most this many entries together.
MAX_ENTRIES = 2**18
# One step is not trusted to move the log odds further than this.
MAX_STEP = 1.5


def leading_columns(design: Floats, treatment: Ints, groups: int, prognosis: Floats) -> Ints:
    """As many as the sums have room for: those that go most closely with a treatment or with the prognosis."""
    if design.shape[1] <= (room := isqrt(MAX_ENTRIES // groups) - 1):
        return np.arange(design.shape[1])
    responses = np.column_stack([np.eye(groups)[treatment], prognosis])
    responses = (responses - responses.mean(axis=0)) / responses.std(axis=0).clip(1e-9)
    closeness = np.abs(responses.T @ design).max(axis=0) / design.std(axis=0).clip(1e-9)
    return np.sort(np.argsort(-closeness, kind="stable")[:room])


def newton_sums(columns: Floats, propensity: Floats, treatment: Ints) -> Sums:
    """For each treatment against the rest, with an intercept last."""
    design, received = _with_intercept(columns), np.eye(propensity.shape[1])[treatment]
    weighted = (design * root[:, None] for root in np.sqrt(propensity * (1 - propensity)).T)
    return Sums(score=(received - propensity).T @ design, information=np.array([own.T @ own for own in weighted]))


def updated(columns: Floats, propensity: Floats, treatment: Ints, total: Sums) -> Floats:
    """A part's propensities after the step of the other parts in the `total`. One that is 0 stays so.

    The penalty expects the columns together to move the log odds by about 1.
    """
    own, width = newton_sums(columns, propensity, treatment), columns.shape[1] + 1
    curvature = total.information - own.information + width * np.eye(width)
    slopes = np.linalg.solve(curvature, (total.score - own.score)[..., None])[..., 0]
    tilted = propensity * np.exp(np.clip(_with_intercept(columns) @ slopes.T, -MAX_STEP, MAX_STEP))
    tilted /= tilted + 1 - propensity
    return tilted / tilted.sum(axis=1, keepdims=True).clip(1e-300)


def _with_intercept(columns: Floats) -> Floats:
    return np.column_stack([columns, np.ones(len(columns))])
