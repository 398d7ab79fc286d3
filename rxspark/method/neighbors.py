"""Exact nearest neighbours under the distance Σ βⱼ²(xⱼ − zⱼ)².

A matrix product scores every pair, but only to discard those that cannot be neighbours. The few left are
ranked by the float64 distance itself, so the answer does not depend on BLAS, on rounding in the product,
or on how the references were cut into blocks.
"""

from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Floats, Ints

SCORES_AT_ONCE = 1 << 20
VALUES_IN_CACHE = 1 << 15
FLOAT32_SAFE = 1e15


@dataclass(frozen=True)
class Neighbors:
    """Each query's reference rows, nearest first. Unfilled places hold row −1 at infinite distance."""

    rows: Ints
    distances: Floats

    def outcomes(self, outcome: Floats) -> Floats:
        """The neighbours' outcomes, with NaN in unfilled places."""
        return np.where(self.rows >= 0, outcome[self.rows], np.nan)


def nearest(
    queries: Floats,
    references: Floats,
    coef: Floats,
    k: int,
    patients: tuple[Ints, Ints] | None = None,
) -> Neighbors:
    """The k nearest references to each query. Of equally distant ones, the earlier row comes first.

    `patients` gives the patient of each query and of each reference: a patient is never her own neighbour.
    """
    k = min(k, len(references))
    queries, references = np.ascontiguousarray(queries), np.ascontiguousarray(references)
    screen = _Screen(queries, references, coef)
    own = _OwnVisits(*patients) if patients else None
    found = Neighbors(np.empty((len(queries), k), np.int64), np.empty((len(queries), k)))
    step = max(1, SCORES_AT_ONCE // len(references))
    for start in range(0, len(queries), step):
        chunk = slice(start, start + step)
        query, row = screen.candidates(chunk, k, own)
        distance = _distances(queries[chunk], query, references, row, coef**2)
        found.rows[chunk], found.distances[chunk] = _first(k, len(queries[chunk]), query, row, distance)
    return found


def mean_outcome(outcomes: Floats) -> Floats:
    """The prediction: each row's mean over its filled places, or NaN where none is filled."""
    filled = ~np.isnan(outcomes)
    # A running sum adds in the neighbours' order, so unfilled places cannot change the rounding.
    totals = np.where(filled, outcomes, 0).cumsum(axis=1)[:, -1]
    return totals / np.where(filled.any(axis=1), filled.sum(axis=1), np.nan)


def merge_nearest(distances: Floats, ties: Ints, outcomes: Floats, k: int) -> Floats:
    """The outcomes of the k nearest among each row's candidates, which may come from several blocks."""
    order = np.lexsort((ties, distances), axis=1)[:, :k]
    return np.take_along_axis(outcomes, order, axis=1)


class _OwnVisits:
    """Finds the references that belong to the same patient as a query."""

    def __init__(self, query_patients: Ints, reference_patients: Ints) -> None:
        self.order = np.argsort(reference_patients, kind="stable")
        ordered = reference_patients[self.order]
        self.first = np.searchsorted(ordered, query_patients, "left")
        self.count = np.searchsorted(ordered, query_patients, "right") - self.first

    def pairs(self, chunk: slice) -> tuple[Ints, Ints]:
        count = self.count[chunk]
        query = np.repeat(np.arange(len(count)), count)
        return query, self.order[self.first[chunk][query] + _places(query, count)]


class _Screen:
    """Approximate distances ‖q‖² − 2q·z + ‖z‖², and a bound on their error.

    With unit roundoff ε and γ = (p + 8)ε, the error is at most 2γ(‖q‖² + ‖z‖²). As ‖z‖² ≤ 2‖q‖² + 2d for
    the true distance d, that is at most γ(6‖q‖² + 4d). Hence no true neighbour scores more than
    16γ(‖q‖² + d̃) above the k-th smallest approximate distance d̃.
    """

    def __init__(self, queries: Floats, references: Floats, coef: Floats) -> None:
        origin = np.median(references[:: max(1, len(references) // 100)], axis=0)
        q, z = (queries - origin) * coef, (references - origin) * coef
        unit = float(np.abs(z).mean()) or 1.0
        q, z = q / unit, z / unit
        dtype: type[np.floating] = np.float32 if np.abs(q).max(initial=0) < FLOAT32_SAFE else np.float64
        self.query_norms = np.einsum("ij,ij->i", q, q)
        self.queries = np.column_stack([-2 * q, np.ones(len(q))]).astype(dtype)
        self.references = np.column_stack([z, np.einsum("ij,ij->i", z, z)]).astype(dtype)
        self.margin = 16 * (len(coef) + 8) * float(np.finfo(dtype).eps) / 2

    def candidates(self, chunk: slice, k: int, own: _OwnVisits | None) -> tuple[Ints, Ints]:
        """Pairs (query, reference row), in order, that include each query's k nearest and their ties."""
        scores = self.queries[chunk] @ self.references.T
        if own:
            scores[own.pairs(chunk)] = np.inf
        kth = np.partition(scores, k - 1, axis=1)[:, k - 1].astype(np.float64)
        norms = self.query_norms[chunk]
        cutoff = kth + self.margin * (norms + np.abs(kth + norms)) + 1e-30  # the last covers underflow
        cutoff = np.minimum(cutoff, np.finfo(scores.dtype).max).astype(scores.dtype)
        return np.divmod(np.flatnonzero(scores <= cutoff[:, None]), len(self.references))


def _distances(queries: Floats, query: Ints, references: Floats, row: Ints, weights: Floats) -> Floats:
    distances = np.empty(len(row))
    step = max(1, VALUES_IN_CACHE // len(weights))
    for start in range(0, len(row), step):
        pairs = slice(start, start + step)
        terms = references.take(row[pairs], axis=0)
        terms -= queries.take(query[pairs], axis=0)
        terms *= terms
        terms *= weights
        distances[pairs] = terms.sum(axis=1)
    return distances


def _first(k: int, queries: int, query: Ints, row: Ints, distance: Floats) -> tuple[Ints, Floats]:
    """Lay each query's candidates out in one line, and keep the k nearest."""
    count = np.bincount(query, minlength=queries)
    shape = queries, max(k, int(count.max()))
    rows, distances = np.full(shape, -1), np.full(shape, np.inf)
    place = query, _places(query, count)
    rows[place], distances[place] = row, distance
    order = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(rows, order, axis=1), np.take_along_axis(distances, order, axis=1)


def _places(owner: Ints, count: Ints) -> Ints:
    """Each item's position within its owner's run, for owners in ascending order."""
    return np.arange(len(owner)) - (count.cumsum() - count)[owner]
