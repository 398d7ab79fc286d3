"""Regression trees (CART) as plain arrays, so that a model is stored as data and read without scikit-learn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rxspark.method.arrays import Flags, Floats

LEAF = -1


@dataclass(frozen=True)
class Tree:
    """Node 0 is the root. A row goes `left` if its `feature` is at most `threshold`, and otherwise `right`,
    until it reaches a node whose feature is −1, and takes that node's `value`."""

    feature: tuple[int, ...]
    threshold: tuple[float, ...]
    left: tuple[int, ...]
    right: tuple[int, ...]
    value: tuple[float, ...]

    @classmethod
    def from_nodes(cls, is_leaf: Any, feature: Any, threshold: Any, left: Any, right: Any, value: Any) -> "Tree":
        feature = np.where(is_leaf, LEAF, np.asarray(feature, dtype=int))
        return cls(*(tuple(np.asarray(part).tolist()) for part in (feature, threshold, left, right, value)))

    def predict(self, features: Floats) -> Floats:
        result, pending = np.empty(len(features)), [(0, np.arange(len(features)))]
        while pending:
            node, rows = pending.pop()
            if self.feature[node] == LEAF:
                result[rows] = self.value[node]
            elif len(rows):
                goes_left = features[rows, self.feature[node]] <= self.threshold[node]
                pending += [(self.left[node], rows[goes_left]), (self.right[node], rows[~goes_left])]
        return result


def fit_tree(features: Floats, outcome: Floats, depth: int, leaf: int) -> Tree:
    from sklearn.tree import DecisionTreeRegressor  # slow to import, and prescribing does not need it

    model = DecisionTreeRegressor(max_depth=depth, min_samples_leaf=leaf, random_state=0)
    tree = model.fit(features, outcome).tree_
    return _copied(tree, tree.value.ravel())


def fit_rate_tree(features: Floats, flags: Flags, depth: int, leaf: int, weights: Floats) -> Tree:
    """A tree of how often a flag is set, relative to its overall rate. Entropy seeks out empty regions.

    Each row stands for as many as its weight.
    """
    from sklearn.tree import DecisionTreeClassifier

    model = DecisionTreeClassifier(criterion="entropy", max_depth=depth, min_samples_leaf=leaf, random_state=0)
    tree = model.fit(features, flags, weights).tree_
    # An empty leaf counts a quarter of a flag, so that the larger it is, the lower its rate.
    floor = 0.25 * (weights[flags].mean() if flags.any() else 1) / tree.weighted_n_node_samples
    rates = np.maximum(tree.value[:, 0, -1] / tree.value[:, 0].sum(axis=1), floor)
    return _copied(tree, rates / rates[0])


def _copied(tree: Any, values: Floats) -> Tree:
    children = tree.children_left, tree.children_right
    return Tree.from_nodes(children[0] < 0, tree.feature, tree.threshold, *children, values)


@dataclass(frozen=True)
class Boosted:
    """A sum of trees."""

    trees: tuple[Tree, ...]

    def predict(self, features: Floats, start: float = 0.0) -> Floats:
        columns = np.asfortranarray(features)
        return sum((tree.predict(columns) for tree in self.trees), np.full(len(features), start))

    def stages(self, features: Floats) -> Floats:
        """The sum of no trees, of the first, of the first two, and so on."""
        columns = np.asfortranarray(features)
        return np.cumsum([np.zeros(len(features)), *(tree.predict(columns) for tree in self.trees)], axis=0)
