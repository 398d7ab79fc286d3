"""Theorem 2.1 of Chen and Paschalidis (2018): a bound on the randomized policy's expected outcome. Lower is better."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from rxspark.method.arrays import Floats, Ints


@dataclass(frozen=True)
class Bound:
    """Theorem 2.1 for each visit: `expected` is at most the sum of the other four terms."""

    expected: Floats
    comparator: Floats
    prediction_gap: Floats
    second_moments: Floats
    exploration: Floats

    @property
    def limit(self) -> Floats:
        return self.comparator + self.prediction_gap + self.second_moments + self.exploration


def outcome_bound(predicted: Floats, true: Floats, xi: float, comparator: Ints) -> Bound:
    """The terms of Theorem 2.1 against treatment k = `comparator`. Outcomes must not be negative."""
    probabilities = softmax(-xi * predicted, axis=1)
    k = np.arange(len(predicted)), comparator
    return Bound(
        expected=(probabilities * true).sum(axis=1),
        comparator=true[k],
        prediction_gap=predicted[k] - predicted.mean(axis=1),
        second_moments=xi * ((predicted**2).mean(axis=1) + (probabilities * true**2).sum(axis=1)),
        exploration=np.full(len(predicted), np.log(predicted.shape[1]) / xi),
    )
