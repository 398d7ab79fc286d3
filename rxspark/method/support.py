"""Common support: where the training visits can speak for a treatment, and where they cannot speak at all.

A tree for each treatment estimates its propensity score relative to its overall rate, and a low one marks a violation
of positivity. A visit outside the training range, or at a large Mahalanobis distance, would be an extrapolation. Both
rules and their limits are our own.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints, Matrix, as_tuples
from rxspark.method.trees import Tree, fit_rate_tree

# Similar patients are those in one leaf of a tree that predicts who got the treatment. A leaf is so large
# that this many would have got it, had it been given at random, so that an empty one is no accident.
EXPECTED_RECIPIENTS = 15
MAX_LEAF = 0.25
# It also has this many visits, or this share of all, so that a common treatment's low rate is not mistaken for none.
MIN_VISITS, SMALL_LEAF = 100, 0.05
# A treatment is unsupported in a leaf where it is rarer than this share of its overall rate.
MIN_RATE = 0.05
DEPTH = 5
TAIL = 0.001
MAX_JOINT = 200


@dataclass(frozen=True)
class Support:
    """For each treatment a tree of its relative rate, and the limits of the familiar.

    Each feature has its `lowest` and `highest` value. The `joint` features, centred and multiplied by
    `whitening`, have a length of at most 1.
    """

    rates: tuple[Tree, ...]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]
    joint: tuple[int, ...]
    center: tuple[float, ...]
    whitening: Matrix

    def supported(self, features: Floats) -> Flags:
        return np.column_stack([tree.predict(features) >= MIN_RATE for tree in self.rates])

    def far(self, features: Floats) -> Flags:
        """Whether a visit is unlike all training visits, in one feature or in their combination."""
        centred = features[:, list(self.joint)] - self.center
        whitened = np.einsum("ij,kj->ik", centred, np.reshape(self.whitening, (len(self.joint),) * 2))
        return self.outside(features).any(axis=1) | (np.linalg.norm(whitened, axis=1) > 1)

    def outside(self, features: Floats) -> Flags:
        """For each visit and feature, whether the value is far from all training visits."""
        return (features < self.lowest) | (features > self.highest)


def fit_support(features: Floats, group: Ints, groups: int, weights: Floats | None = None) -> Support:
    """The visits of a sample that was thinned by treatment need `weights`, or the rates would be the sample's."""
    weights = np.ones(len(group)) if weights is None else weights
    rates = [fit_rates(features, group == m, weights) for m in range(groups)]
    # The range leaves out the most extreme values, which may be errors, unless nothing else varies.
    low, high = np.quantile(features, [TAIL, 1 - TAIL], axis=0)
    low, high = np.where(low == high, [features.min(axis=0), features.max(axis=0)], [low, high])
    margin = np.where(low == high, 1, high - low) / 2
    joint = [j for j, column in enumerate(features.T) if len(np.unique(column)) > 2][:MAX_JOINT]
    center, whitening = _ellipsoid(features.clip(low, high)[:, joint])
    limits = tuple((low - margin).tolist()), tuple((high + margin).tolist())
    return Support(tuple(rates), *limits, tuple(joint), tuple(center.tolist()), as_tuples(whitening))


def fit_rates(features: Floats, received: Flags, weights: Floats) -> Tree:
    """A tree of how often a treatment is received, relative to its overall rate."""
    share = max(EXPECTED_RECIPIENTS / max(received.sum(), 1), min(MIN_VISITS / len(received), SMALL_LEAF))
    return fit_rate_tree(features, received, DEPTH, ceil(min(share, MAX_LEAF) * len(received)), weights)


def _ellipsoid(values: Floats) -> tuple[Floats, Floats]:
    """Mahalanobis distance, in units of twice that of the outermost training visits."""
    center, (visits, width) = values.mean(axis=0), values.shape
    if not width:
        return center, np.empty((0, 0))
    scales = values.std(axis=0)
    scales[scales == 0] = 1
    scaled = (values - center) / scales
    # The ridge keeps a direction that few visits have explored from looking forbidden.
    correlation = (scaled.T @ scaled + width * np.eye(width)) / visits + 0.01 * np.eye(width)
    root = np.linalg.inv(np.linalg.cholesky(correlation))
    return center, root / scales / (2 * np.quantile(np.linalg.norm(scaled @ root.T, axis=1), 1 - TAIL) or 1)
