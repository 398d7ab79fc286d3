"""Which features a model's choice of treatment rests on.

A column's importance is its total effect on the variance of the predictions, by Jansen's estimator. Applying that to
the differences between treatments, and the limits, are our own.

Jansen (1999). Analysis of variance designs for model output.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Flags, Floats

DRAWS = 400
# A column is heavy if it makes this share of the variation in the predictions, or in their differences by treatment.
HEAVY_SHARE = 0.15
# And if it moves them by this share of the outcome's noise. Weights that are all noise have large shares too.
MIN_EFFECT = 0.1


@dataclass(frozen=True)
class Importance:
    """For each column, the variance that is due to it: in the `predictions`, in their mean over the treatments, which
    is the `prognosis`, and in the `effect` of one treatment against another."""

    predictions: Floats
    prognosis: Floats
    effect: Floats

    def heavy(self, noise: float) -> Flags:
        parts = np.column_stack([self.predictions, self.effect])
        return np.asarray(
            ((parts >= HEAVY_SHARE * parts.sum(axis=0)) & (parts > (MIN_EFFECT * noise) ** 2)).any(axis=1)
        )


def total_effects(predict: Callable[[Floats], Floats], sources: Sequence[int], columns: int) -> Importance:
    """`predict` gives each treatment's outcome for standardised features, and `sources` each feature's column.

    A column's part is the variation that comes from drawing it anew for made-up patients. In a linear model that is its
    squared weight.
    """
    first, second = np.random.RandomState(0).standard_normal((2, DRAWS, len(sources)))
    before, parts = predict(first), np.zeros((columns, 3))
    for column in set(sources):
        change = predict(np.where(np.equal(sources, column), second, first)) - before
        parts[column] = (change**2).mean() / 2, (change.mean(axis=1) ** 2).mean() / 2, change.var(axis=1, ddof=1).mean()
    return Importance(*parts.T)
