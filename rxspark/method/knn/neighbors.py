"""Exact nearest neighbours under the distance Σ βⱼ²(xⱼ − zⱼ)².

The references lie in small boxes, and a query skips those that are further than the k nearest found so far. A
float32 matrix product scores the rest, but only to discard those that cannot be neighbours. The few left are
ranked by the float64 distance itself, so the answer depends on neither the rounding nor the boxes.

The margin: with unit roundoff ε and γ = (p + 8)ε, the approximate distance ‖q‖² − 2q·z + ‖z‖² is wrong by at most
2γ(‖q‖² + ‖z‖²). As ‖z‖² ≤ 2‖q‖² + 2d for the true distance d, that is at most γ(6‖q‖² + 4d). Hence no true
neighbour is, or seems, more than 16γ(‖q‖² + d̃) further than the k-th smallest approximate distance d̃.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rxspark.errors import InputError
from rxspark.method.arrays import Floats, Ints
from rxspark.method.knn.boxes import box_order, heaviest_axes

if TYPE_CHECKING:
    from rxspark.method.knn.scan import Points

QUERIES_AT_ONCE = 120
SAFE_SIZES = {np.float32: 1e15, np.float64: 1e150}


@dataclass(frozen=True)
class Neighbors:
    """Each query's reference rows, nearest first. Unfilled places hold row −1 at infinite distance.

    `scored` counts the pairs that pruning left.
    """

    rows: Ints
    distances: Floats
    scored: int = 0

    def outcomes(self, outcome: Floats) -> Floats:
        """The neighbours' outcomes, with NaN in unfilled places."""
        return np.append(outcome, np.nan)[self.rows]


class Means(NamedTuple):
    """Each query's prediction, or NaN if she has no neighbour. Her bound is a little more than her k-th distance, or
    infinite if she has fewer than k neighbours."""

    values: Floats
    bounds: Floats
    scored: int


class Index:
    """References made ready for many searches. `patients` gives each one's patient."""

    def __init__(self, references: Floats, coef: Floats, patients: Ints | None = None) -> None:
        self.references, self.coef = plain(references, np.float64), np.array(coef, np.float64)
        sample = self.references[:: max(1, len(references) // 200)]
        self.origin = np.median(sample, axis=0)
        self.unit = float(np.abs((sample - self.origin) * coef).mean()) or 1.0
        self.axes = heaviest_axes(self._scaled(sample))
        self.patients = np.zeros(len(references), np.int64) if patients is None else patients
        self._stacks: dict[type, Points] = {}

    @cached_property
    def _order(self) -> Ints:
        from rxspark.method.knn.scan import LEAF

        return box_order(self._box, LEAF) if self.coef.any() else np.arange(len(self.references))

    @cached_property
    def _box(self) -> Floats:
        return self._scaled(self.references, self.axes)

    def nearest(self, queries: Floats, k: int, patients: Ints | None = None, within: Floats | None = None) -> Neighbors:
        """The k nearest references to each query, without her own visits. Of equally distant ones, the earlier
        row comes first. References further than a query's `within` may be left out."""
        from rxspark.method.knn.scan import rank

        shape = len(queries), min(k, len(self.references))
        rows, distances = np.full(shape, -1), np.full(shape, np.inf)
        _, scored = self._search(queries, shape[1], patients, within, lambda *state: rank(*state, rows, distances))
        return Neighbors(rows, distances, scored)

    def means(self, queries: Floats, k: int, outcome: Floats, patients: Ints | None = None) -> Means:
        """The mean outcome of the references that `nearest` would give, for less work."""
        from rxspark.method.knn.scan import average

        means, in_box_order = np.empty(len(queries)), plain(outcome, np.float64)[self._order]
        k = min(k, len(self.references) + 1)
        bounds, scored = self._search(queries, k, patients, None, lambda *state: average(*state, in_box_order, means))
        return Means(means, bounds, scored)

    def _search(
        self, queries: Floats, k: int, patients: Ints | None, within: Floats | None, finish: Callable[..., None]
    ) -> tuple[Floats, int]:
        """Have `finish` use each few queries' candidates. Gives the bounds and the number of pairs scored."""
        from rxspark.method.knn import scan

        queries = plain(queries, np.float64)
        patients = np.ones(len(queries), np.int64) if patients is None else plain(patients, np.int64)
        q = self._scaled(queries)
        references = self._leaves(_size(q))
        dtype, centres = references.screen.dtype, np.add(*np.hsplit(references.box, 2)) / 2
        margin = 16 * (len(self.coef) + 8) * float(np.finfo(dtype).eps) / 2

        norms = np.einsum("ij,ij->i", q, q)
        reach = np.full(len(q), np.inf) if within is None else within / self.unit / self.unit
        cutoffs = reach - norms + margin * (norms + reach) + 1e-30
        order, weights, scanned = box_order(q[:, self.axes], QUERIES_AT_ONCE), self.coef[None] ** 2, 0
        if not self.coef.any():  # all are equally near, so the first k of other patients will do
            excluded = np.unique(self.patients[np.isin(self.patients, patients)], return_counts=True)[1].max(initial=0)
            centres = centres[: (k + excluded) // scan.LEAF + 1]
        for start in range(0, len(order), QUERIES_AT_ONCE):
            rows = order[start : start + QUERIES_AT_ONCE]
            screen = np.ones((len(rows), q.shape[1] + 1), dtype)
            screen[:, :-1], box = -2 * q[rows], q[rows[:, None], self.axes]
            offsets = centres - box.mean(axis=0)
            block = scan.Points(screen, box.T.copy(), rows, patients[rows], queries)
            lists = scan.Lists.empty(cutoffs[rows], norms[rows], k, margin, dtype)
            nearest_first = np.argsort(np.einsum("ij,ij->i", offsets, offsets))
            scanned += scan.gather(block, references, weights, lists, nearest_first)
            finish(block, references, weights, lists)
            cutoffs[rows] = lists.cutoffs
        return (cutoffs + norms) * self.unit * self.unit, scanned * scan.LEAF

    def _scaled(self, features: Floats, axes: Ints | None = None) -> Floats:
        scaled = (features if axes is None else features.take(axes, axis=1)) - self.origin[axes].ravel()
        return np.multiply(scaled, self.coef[axes].ravel() / self.unit, out=scaled)

    def _leaves(self, size: float) -> "Points":
        """The references in leaves, in float32 unless they or the queries, of this size, would overflow it."""
        for dtype, safe in SAFE_SIZES.items():
            if size < safe and (leaves := self._stacked(dtype, safe)):
                return leaves
        raise InputError("A feature is too large for distances to be computed. Look for values of extreme size.")

    def _stacked(self, dtype: type, safe: float) -> "Points | None":
        from rxspark.method.knn.scan import LEAF, PANEL, Points, stack

        if dtype not in self._stacks:
            order = self._order
            padded = np.append(order, order[-1].repeat(-len(order) % LEAF))
            screen: np.ndarray = np.empty((len(padded) // PANEL, len(self.coef) + 1, PANEL), dtype)
            screen[-LEAF // PANEL :] = np.nan
            if not stack(self.references, order, self.origin, self.coef / self.unit, screen) < safe**2:
                return None
            box = self._box[padded].reshape(-1, LEAF, len(self.axes)).transpose(1, 0, 2).copy()
            corners = np.hstack([box.min(axis=0), box.max(axis=0)])
            self._stacks[dtype] = Points(screen, corners, order, self.patients[order].astype(np.int64), self.references)
        return self._stacks[dtype]


def plain(values: np.ndarray, dtype: type) -> np.ndarray:
    """Each other layout, and a read-only array, would have the loops compiled anew."""
    return np.require(values, dtype, ["C", "W", "A"])


def _size(values: Floats) -> float:
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


def nearest(
    queries: Floats, references: Floats, coef: Floats, k: int, patients: tuple[Ints, Ints] | None = None
) -> Neighbors:
    """One search. `patients` gives the patient of each query and of each reference."""
    asking, known = patients or (None, None)
    return Index(references, coef, known).nearest(queries, k, asking)


def mean_outcome(outcomes: Floats) -> Floats:
    """The prediction: each row's mean over its filled places, or NaN where none is filled."""
    from rxspark.method.knn.scan import filled_means

    filled_means(plain(outcomes, np.float64), means := np.empty(len(outcomes)))
    return means
