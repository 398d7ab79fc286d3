"""Choosing the penalty r and the number of neighbours K, by cross-validation with folds by patient.

The paper regresses K on sqrt(N). The grids, and the choice among penalties that are as good, are our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.folds import FOLDS
from rxspark.method.knn.neighbors import nearest
from rxspark.method.rlad.regression import LinearFit

# A larger group is tuned on a sample of this many visits, and the line of K against sqrt(N) does the rest.
MAX_VISITS = 10_000
# K is searched from 1 to this multiple of sqrt(N), by the power of the errors. An event says less than a measurement.
MAX_K_PER_ROOT = {1: 5, 2: 15}
# Penalties whose K-NN error is within this share of the best count as equally good.
TOLERANCE = 0.01
# With fewer groups than this, the line of K against sqrt(N) goes through the origin.
GROUPS_FOR_INTERCEPT = 5
# Thrifty tuning compares the settings on about this many held-out visits.
VISITS_TO_COMPARE = 400


@dataclass(frozen=True)
class Tuned:
    """The best setting for one group, found with `visits` training visits in an average fold."""

    penalty_index: int
    neighbors: int
    visits: float
    error: float


@dataclass(frozen=True)
class NeighborLine:
    """K = intercept + slope·sqrt(N)."""

    intercept: float
    slope: float

    def __call__(self, visits: int) -> int:
        return int(np.clip(round(self.intercept + self.slope * sqrt(visits)), 1, max(visits, 1)))


def max_neighbors(visits: int, fixed: int | None = None, power: int = 1) -> int:
    return min(visits, fixed or ceil(MAX_K_PER_ROOT[power] * sqrt(visits)))


def thinned(settings: int) -> Ints:
    """The places that thrifty tuning tries: every other one of a long grid."""
    return np.arange(0, settings, 2 if settings > FOLDS else 1)


def regression_error(fit: LinearFit, features: Floats, outcome: Floats, power: int) -> float:
    return float((np.abs(fit.predict(features) - outcome) ** power).sum())


def fold_errors(
    features: Floats, outcome: Floats, held_out: Flags, fits: Sequence[LinearFit], max_k: int, power: int = 1
) -> Floats:
    """The held-out visits' absolute errors to a power, summed. There is a row for each of the fits to the others.

    Column K is K-NN's error under that fit's metric, for K up to `max_k`. Column 0 is the linear fit's.
    """
    queries, truth = features[held_out], outcome[held_out]
    references, known = features[~held_out], outcome[~held_out]
    errors = np.empty((len(fits), max_k + 1))
    for row, fit in zip(errors, fits, strict=True):
        outcomes = nearest(queries, references, fit.coef, max_k).outcomes(known)
        width = outcomes.shape[1]
        means = outcomes.cumsum(axis=1) / np.arange(1, width + 1)
        row[0] = regression_error(fit, queries, truth, power)
        row[1 : width + 1] = (np.abs(means - truth[:, None]) ** power).sum(axis=0)
        row[width + 1 :] = row[width]
    return errors


def best_setting(errors: Floats, visits: int, neighbors: int | None = None) -> Tuned:
    """Pick r and K from `fold_errors` summed over the folds. Give `neighbors` to tune r for that K alone.

    The metric ignores the length of β, so K-NN often cannot tell penalties apart. Algorithm 1 predicts
    with β itself, so among the penalties that are as good for K-NN, the best linear fit wins.
    """
    if neighbors is None:
        best_k = errors[:, 1:].argmin(axis=1) + 1
    else:
        best_k = np.full(len(errors), min(neighbors, errors.shape[1] - 1))
    knn_error = errors[np.arange(len(errors)), best_k]
    as_good = knn_error <= knn_error.min() * (1 + TOLERANCE)
    index = int(np.where(as_good, errors[:, 0], np.inf).argmin())
    return Tuned(index, int(best_k[index]), visits * (1 - 1 / FOLDS), float(knn_error[index] / visits))


def neighbor_line(groups: Sequence[Tuned]) -> NeighborLine:
    """Regress the tuned K on sqrt(N). The line goes through the origin unless a free one is sensible."""
    roots = np.sqrt([group.visits for group in groups])
    neighbors = np.array([group.neighbors for group in groups], dtype=float)
    if len(groups) >= GROUPS_FOR_INTERCEPT and roots.max() >= 2 * roots.min():
        slope, intercept = np.polyfit(roots, neighbors, 1)
        if slope > 0 and intercept + slope * roots.min() >= neighbors.min():
            return NeighborLine(float(intercept), float(slope))
    return NeighborLine(0.0, float(roots @ neighbors / (roots @ roots)))
