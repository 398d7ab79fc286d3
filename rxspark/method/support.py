"""Where the training visits can speak for a treatment, and where they cannot speak at all."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.trees import Tree, fit_rate_tree

# Similar patients are those in one leaf of a tree that predicts who got the treatment. A leaf is so large
# that this many would have got it, had it been given at random, so that an empty one is no accident.
EXPECTED_RECIPIENTS = 15
# A treatment is unsupported in a leaf where it is rarer than this share of its overall rate.
LEAST_RATE = 0.05
DEPTH = 5
TAIL = 0.001


@dataclass(frozen=True)
class Support:
    """For each treatment a tree of its relative rate, and for each feature the limits of the familiar."""

    rates: tuple[Tree, ...]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]

    def supported(self, features: Floats) -> Flags:
        return np.column_stack([tree.predict(features) >= LEAST_RATE for tree in self.rates])

    def far(self, features: Floats) -> Flags:
        return np.asarray(self.outside(features).any(axis=1))

    def outside(self, features: Floats) -> Flags:
        """For each visit and feature, whether the value is far from all training visits."""
        return (features < self.lowest) | (features > self.highest)


def fit_support(features: Floats, group: Ints, groups: int) -> Support:
    rates = [
        fit_rate_tree(features, received, DEPTH, ceil(EXPECTED_RECIPIENTS * len(group) / max(received.sum(), 1)))
        for received in (group == m for m in range(groups))
    ]
    # The range leaves out the wildest values, which may be errors, unless nothing else varies.
    low, high = np.quantile(features, [TAIL, 1 - TAIL], axis=0)
    low, high = np.where(low == high, [features.min(axis=0), features.max(axis=0)], [low, high])
    margin = np.where(low == high, 1, high - low) / 2
    return Support(tuple(rates), tuple((low - margin).tolist()), tuple((high + margin).tolist()))
