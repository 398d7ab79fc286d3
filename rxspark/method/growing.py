"""Growing one tree of a boosted sum from histograms of its gradients, in compiled loops.

The trees are those of scikit-learn's histogram-based boosting. That sorts and bins the inputs again at each call, and
steers each split from Python, which takes several times as long at our sizes: see `benchmarks/boosting.py`.
"""

from typing import NamedTuple

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.compiling import compiled
from rxspark.method.trees import Tree

BINS, MIN_LEAF, MIN_CURVATURE, LEARNING_RATE = 63, 30, 1e-3, 0.1
# The inputs are standardised, and are binned on a grid this fine, so that no tree splits on rounding error.
GRID = 2.0**-30


class Bins(NamedTuple):
    """Each feature's bins are numbered on from its `first`. A bin ends at its entry of `edges`.

    `codes` is features × rows. A feature's `commonest` bin is what the others leave, and needs no counting.
    So row i lists only its other `cells`, from `starts[i]` on.
    """

    first: Ints
    edges: Floats
    commonest: Ints
    codes: np.ndarray
    starts: Ints
    cells: np.ndarray

    @classmethod
    def from_inputs(cls, inputs: Floats, weights: Floats) -> "Bins":
        shares = np.linspace(0, 100, BINS + 1)[1:-1]
        places = np.percentile(np.arange(len(inputs)), shares, method="averaged_inverted_cdf")
        codes, edges = np.empty(inputs.shape[::-1], np.uint8), []
        for column, own in zip(map(np.array, inputs.T), codes, strict=True):
            values = np.rint(np.sort(column) / GRID) * GRID
            assert not np.isnan(values[-1]), "The trees have no branch for a missing input."
            if len(distinct := values[np.append(True, values[1:] > values[:-1])]) <= BINS:
                lower, upper = distinct[:-1], distinct[1:]
            elif (weights == 1).all():
                lower, upper = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
            else:
                totals = weights[np.argsort(column)].cumsum()
                lower = upper = values[np.searchsorted(totals, shares / 100 * totals[-1])]
            edges.append(np.append(np.unique((lower + upper) / 2) + 0.75 * GRID, np.inf))  # past all that round to it
            _locate(column, np.append(edges[-1], [np.inf] * (BINS - len(edges[-1]))), own)
        first, counts = np.cumsum([0, *map(len, edges)]), list(map(np.bincount, codes))
        commonest, starts = first[:-1] + list(map(np.argmax, counts)), np.zeros(len(inputs) + 1, np.int64)
        cells = np.empty(codes.size - sum(map(max, counts)) + 1, np.uint16 if first[-1] < 2**16 else np.uint32)
        _list_cells(bins := cls(first, np.concatenate(edges), commonest, codes, starts, cells))
        return bins


def grow_tree(
    bins: Bins, gradients: Floats, curvatures: Floats, scores: Floats, leaves: int, depth: int, ridge: float
) -> Tree:
    """A shrunk step of Newton's method, which is also added to the `scores`. The best leaf to split comes first."""
    # In single precision the terms add up almost without rounding, so that their order does not decide a split.
    terms = np.column_stack([gradients, curvatures]).astype(np.float32)
    nodes, values = np.zeros((2 * leaves - 1, 4), np.int64), np.zeros(2 * leaves - 1)
    count = _grow(bins, terms, scores, nodes, values, depth, float(ridge))
    feature, cut, left, _ = nodes[:count].T
    threshold = np.where(left, bins.edges[cut], 0)
    return Tree.from_nodes(left == 0, feature, threshold, left, left + (left > 0), LEARNING_RATE * values[:count])


@compiled
def _locate(column: Floats, edges: Floats, codes: np.ndarray) -> None:
    """By bisection without branches. There are BINS edges, which is one less than a power of two."""
    for i in range(len(column)):
        place, step = 0, (BINS + 1) // 2
        while step:
            place += step * (edges[place + step - 1] < column[i])
            step //= 2
        codes[i] = place


@compiled
def _list_cells(bins: Bins) -> None:
    first, _, commonest, codes, starts, cells = bins
    for row in range(codes.shape[1]):
        end = starts[row]
        for feature in range(len(codes)):
            cells[end] = cell = first[feature] + codes[feature, row]
            end += cell != commonest[feature]
        starts[row + 1] = end


@compiled
def _grow(bins: Bins, terms: Floats, scores: Floats, nodes: Ints, values: Floats, depth: int, ridge: float) -> int:
    """Gives the number of nodes. Each has its feature, its cut, its left child and its depth, and a span of `order`."""
    size, order, spare = len(nodes), np.arange(len(terms)), np.empty(len(terms), np.int64)
    histograms, gains = np.empty((size, len(bins.edges) + 1, 3)), np.zeros(size)
    spans, count, new = np.zeros((size, 2), np.int64), 1, 0
    spans[0, 1] = len(order)
    _fill(histograms[0], bins, terms, order)
    while count < size:
        for node in range(new, count):
            if nodes[node, 3] < depth:
                gains[node] = _best_split(histograms[node], bins.first, values[node], ridge, nodes[node])
        parent = 0
        for node in range(count):
            parent = node if gains[node] > gains[parent] else parent
        if not gains[parent] > 0:
            break
        feature, start, end = nodes[parent, 0], spans[parent, 0], spans[parent, 1]
        middle = start + _part(order[start:end], spare, bins.codes[feature], nodes[parent, 1] - bins.first[feature])
        new, count, gains[parent], nodes[parent, 2] = count, count + 2, 0.0, count
        spans[new, 0], spans[new, 1], spans[new + 1, 0], spans[new + 1, 1] = start, middle, middle, end
        small, large = (new, new + 1) if middle - start < end - middle else (new + 1, new)
        _fill(histograms[small], bins, terms, order[spans[small, 0] : spans[small, 1]])
        for cell in range(histograms.shape[1]):
            for term in range(3):
                histograms[large, cell, term] = histograms[parent, cell, term] - histograms[small, cell, term]
        for node in range(new, count):
            values[node] = _step(histograms[node, -1, 0], histograms[node, -1, 1], ridge)
            nodes[node, 3] = nodes[parent, 3] + 1
    for node in range(count):
        for place in range(spans[node, 0], spans[node, 1] * (nodes[node, 2] == 0)):
            scores[order[place]] += LEARNING_RATE * values[node]
    return count


@compiled
def _fill(histogram: Floats, bins: Bins, terms: Floats, rows: Ints) -> None:
    """The rows' gradients, curvatures and count, summed by bin, and in the last place over all."""
    first, _, commonest, _, starts, cells = bins
    histogram.fill(0.0)
    for row in rows:
        gradient, curvature = terms[row, 0], terms[row, 1]
        for cell in cells[starts[row] : starts[row + 1]]:
            histogram[cell, 0] += gradient
            histogram[cell, 1] += curvature
            histogram[cell, 2] += 1
        histogram[-1, 0] += gradient
        histogram[-1, 1] += curvature
    histogram[-1, 2] = len(rows)
    for feature in range(len(commonest)):
        for term in range(3):
            rest = histogram[-1, term]
            for cell in range(first[feature], first[feature + 1]):
                rest -= histogram[cell, term]
            histogram[commonest[feature], term] = rest


@compiled
def _best_split(histogram: Floats, first: Ints, value: float, ridge: float, node: Ints) -> float:
    """Write the node's feature and cut, and give how much they lower the loss. Of equal splits the first wins."""
    gradients, curvatures, rows, best = histogram[-1, 0], histogram[-1, 1], histogram[-1, 2], 0.0
    for feature in range(len(first) - 1):
        gradient, curvature, count = 0.0, 0.0, 0.0
        for cell in range(first[feature], first[feature + 1] - 1):
            gradient, curvature = gradient + histogram[cell, 0], curvature + histogram[cell, 1]
            count += histogram[cell, 2]
            is_large = min(count, rows - count) >= MIN_LEAF and min(curvature, curvatures - curvature) >= MIN_CURVATURE
            if is_large and histogram[cell, 2]:
                gain = gradients * value - gradient * _step(gradient, curvature, ridge)
                gain -= (gradients - gradient) * _step(gradients - gradient, curvatures - curvature, ridge)
                if gain > best:
                    best, node[0], node[1] = gain, feature, cell
    return best


@compiled
def _step(gradient: float, curvature: float, ridge: float) -> float:
    return -gradient / (curvature + ridge + 1e-15)


@compiled
def _part(rows: Ints, spare: Ints, codes: np.ndarray, cut: int) -> int:
    """Move the rows whose code is at most the cut to the front, keeping their order, and count them."""
    left, right = 0, 0
    for row in rows:
        rows[left], spare[right], goes_left = row, row, codes[row] <= cut
        left, right = left + goes_left, right + 1 - goes_left
    for place in range(right):
        rows[left + place] = spare[place]
    return left
