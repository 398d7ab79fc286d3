"""The compiled loops of the neighbour search. `neighbors` prepares their input, and proves their margin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rxspark.method.arrays import Floats, Ints
from rxspark.method.knn.vectors import LANES, WORD, at_most, lane_sum, prefetch

LEAF = 128
AHEAD = 8


class Points(NamedTuple):
    """Visits in box order. `rows` are their places in `exact`, the features as given.

    A query's row of `screen` is (−2q, 1) and a reference's (z, ‖z‖²), so their product is the score ‖z‖² − 2q·z.
    The references' `screen` is a stack of transposed leaves. `box` has the coordinates that the boxes are cut along.
    """

    screen: np.ndarray
    box: Floats
    rows: Ints
    patients: Ints
    exact: Floats


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # nowhere to keep the cache, as in a read-only container
        return numba.njit(nogil=True, error_model="numpy")(function)


@compiled
def search(
    queries: Points,
    norms: Floats,
    cutoffs: Floats,
    references: Points,
    leaves: Ints,
    weights: Floats,
    margin: float,
    k: int,
    found_rows: Ints,
    found_distances: Floats,
) -> int:
    """Write each query's nearest references to its row of `found`, and return how many leaves the queries scanned.

    `leaves` come nearest first. `references.box` has each leaf's lower corner, then its upper one. A query skips a
    leaf whose box lies beyond its cutoff, and keeps the references that score at most the cutoff, which falls as
    they come in. If `found` has no rows, only the cutoffs are worked out.
    """
    count, axes = len(norms), len(queries.box)
    dtype, room = queries.screen.dtype, k + k // 2 + 32
    places, scores = np.empty((count, room + LEAF), np.int32), np.empty((count, room + LEAF), dtype)
    held, gaps, active = np.zeros(count, np.int64), np.empty(count), np.empty(count, np.int64)
    gathered, tile, distances = np.empty_like(queries.screen), np.empty((count, LEAF), dtype), np.empty(room + LEAF)
    screen, box, corners, patients, scanned = queries.screen, queries.box, references.box, references.patients, 0

    for leaf in leaves:
        for i in range(count):
            gaps[i] = -norms[i]
        for axis in range(axes):
            low, high = corners[leaf, axis], corners[leaf, axes + axis]
            for i in range(count):
                gaps[i] += max(low - box[axis, i], box[axis, i] - high, 0.0) ** 2
        asking = 0
        for i in range(count):
            active[asking] = i
            asking += gaps[i] <= cutoffs[i]
        if not asking:
            continue
        if 8 * asking > 7 * count:  # too few to spare for gathering the others to pay
            asking = count
            for i in range(count):
                active[i] = i
        else:
            for a in range(asking):
                i = active[a]
                for j in range(screen.shape[1]):
                    gathered[a, j] = screen[i, j]
        np.dot(gathered[:asking] if asking < count else screen, references.screen[leaf], tile[:asking])
        scanned += asking

        for a in range(asking):
            i, first = active[a], leaf * LEAF
            n, patient = held[i], queries.patients[i]
            for start in range(0, LEAF, WORD):
                passing = at_most(tile, a, start, cutoffs[i])
                while passing:
                    j = start + numba.int64(trailing_zeros(passing))
                    passing &= passing - np.uint64(1)
                    if first + j < len(patients):  # the others pad the last leaf
                        places[i, n], scores[i, n] = first + j, tile[a, j]
                        n += patients[first + j] != patient
            if n > room or (n >= k and cutoffs[i] == np.inf):
                n, cutoffs[i] = _tighten(places[i], scores[i], n, k, norms[i], margin, cutoffs[i])
                if n > room:  # so many ties that only the true distances can choose
                    n = _settle(places[i], scores[i], distances, n, k, queries, i, references, weights)
            held[i] = n

    for i in range(count):
        n, row = held[i], queries.rows[i]
        if n > k:
            n, cutoffs[i] = _tighten(places[i], scores[i], n, k, norms[i], margin, cutoffs[i])
        if not len(found_rows):
            continue
        for j in range(_settle(places[i], scores[i], distances, n, k, queries, i, references, weights)):
            found_rows[row, j], found_distances[row, j] = references.rows[places[i, j]], distances[j]
    return scanned


@compiled
def merge(lists: tuple[Floats, Ints, Floats], rows: Ints, distances: Floats, ties: Ints, outcomes: Floats) -> None:
    """Merge a block's neighbours into the queries' sorted lists of distances, ties and outcomes, in place."""
    best, best_ties, best_outcomes = lists
    k = best.shape[1]
    for i in range(len(rows)):
        old, new = k - 1, np.count_nonzero(rows[i] >= 0) - 1
        while new >= 0:
            to, row = old + new + 1, rows[i, new]
            if old >= 0 and (best[i, old], best_ties[i, old]) > (distances[i, new], ties[row]):
                entry, old = (best[i, old], best_ties[i, old], best_outcomes[i, old]), old - 1
            else:
                entry, new = (distances[i, new], ties[row], outcomes[row]), new - 1
            if to < k:
                best[i, to], best_ties[i, to], best_outcomes[i, to] = entry


@compiled
def _tighten(
    places: Ints, scores: Floats, n: int, k: int, norm: float, margin: float, cutoff: float
) -> tuple[int, float]:
    """Lower the cutoff by bisection to just above the k-th score, and drop the candidates beyond it."""
    low, high = -norm, float(scores[0])
    for j in range(n):
        high = max(high, scores[j])
    for _ in range(40):
        middle, within = (low + high) / 2, 0
        for j in range(n):
            within += scores[j] <= middle
        low, high = (middle, high) if within < k else (low, middle)
        if k <= within <= k + k // 64:
            break
    cutoff, kept = min(cutoff, high + margin * (norm + abs(high + norm)) + 1e-30), 0  # the last covers underflow
    for j in range(n):
        score = scores[j]
        places[kept], scores[kept] = places[j], score
        kept += score <= cutoff
    return kept, cutoff


@compiled
def _settle(
    places: Ints,
    scores: Floats,
    distances: Floats,
    n: int,
    k: int,
    queries: Points,
    i: int,
    references: Points,
    weights: Floats,
) -> int:
    """Sort query i's candidates by float64 distance and then by row, and keep k."""
    rows, exact, query = np.empty(n, np.int64), np.empty(n), queries.rows[i]
    q, z, width = queries.exact, references.exact, weights.shape[1]
    for j in range(n):
        rows[j] = references.rows[places[j]]
    for j in range(n):
        row, ahead = rows[j], rows[min(j + AHEAD, n - 1)]
        for column in range(0, width, LANES):
            prefetch(z, ahead, column)
        total = lane_sum(q, query, z, row, weights, 0, width // LANES)
        for rest in range(width - width % LANES, width):
            difference = z[row, rest] - q[query, rest]
            total += difference * difference * weights[0, rest]
        exact[j] = total
    order, old_places, old_scores = _sorted(exact, rows), places[:n].copy(), scores[:n].copy()
    for j in range(min(n, k)):
        places[j], scores[j], distances[j] = old_places[order[j]], old_scores[order[j]], exact[order[j]]
    return min(n, k)


@compiled
def _sorted(distances: Floats, rows: Ints) -> Ints:
    """The order by distance and row: a counting sort into narrow bins, which Shell's sort finishes."""
    n, top = len(rows), 1e-300
    for j in range(n):
        top = max(top, distances[j])
    bins, starts, order, crowd = np.empty(n, np.int64), np.zeros(4 * n + 2, np.int64), np.empty(n, np.int64), 0
    for j in range(n):
        bins[j] = int(min(1.0, distances[j] / top) * 4 * n)
        starts[bins[j] + 1] += 1
    for b in range(4 * n + 1):
        crowd = max(crowd, starts[b + 1])
        starts[b + 1] += starts[b]
    for j in range(n):
        order[starts[bins[j]]] = j
        starts[bins[j]] += 1
    gap = max(1, crowd // 16)
    while gap:
        for j in range(gap, n):
            moving, to = order[j], j
            while to >= gap and (distances[order[to - gap]], rows[order[to - gap]]) > (distances[moving], rows[moving]):
                order[to] = order[to - gap]
                to -= gap
            order[to] = moving
        gap = 1 if gap == 2 else gap // 3
    return order
