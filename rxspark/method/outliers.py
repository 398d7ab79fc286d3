"""Outlier bounds, which tell an error from the end of a long tail.

A tail thins out without a break, however long it is. A date in a column of weights lies beyond a gap that the tail
before it cannot explain. Distances are from the median, and the cells that equal it are left out, so that a column of
mostly zeros is judged by its other values. The rule is our own, and uses Hill's estimate of the tail index.

Hill (1975). A simple general approach to inference about the tail of a distribution.
"""

from math import exp, inf, log, sqrt

import numpy as np
from scipy.special import pdtrc

from rxspark.method.arrays import Flags
from rxspark.method.histogram import Histogram

# No more than this share of a column can be outliers. More would be a second kind of patient, or a second unit.
MAX_OUTLIER_SHARE = 0.1
# More than this share must also look like one error, repeated. Otherwise they are the sickest patients.
MAX_STRAYS = 0.02
# Two groups of values are far apart if this ratio lies between them.
SPLIT = 6
# A gap is a ratio of two distances. These are the least that count: in general, after fewer than FEW distinct
# distances (a flag or a small count), and after fewer than FEW cells.
MIN_GAP, DISCRETE_GAP, SPARSE_GAP, FEW = 6, 20, 1000, 10
# In a tail of index γ, a last gap above exp(SURPRISE·γ) has the probability exp(−SURPRISE).
SURPRISE = 7
TAIL_SHARE = 0.05
# Errors of every size leave no gap. Against them, the tail's growth from the 80th to the 96th percentile is carried on,
# with each such step five times as rare as the last. A normal tail grows by a little less than MIN_GROWTH.
MIN_GROWTH, STEPS, MIN_TO_EXTRAPOLATE = 1.7, 6, 200
# Far out, this many times the cells that the tail should have there are too many, if they are this unlikely.
EXCESS, UNLIKELY = 4, 1e-3


def outlier_bounds(column: Histogram) -> tuple[float, float]:
    """The lowest and the highest value that is no outlier."""
    median = column.quantile(0.5)
    differs = column.values != median
    distances = Histogram.from_values(np.abs(column.values[differs] - median), column.counts[differs])
    if not distances.total:
        return -inf, inf
    reach = min(_before_the_gap(distances, MAX_OUTLIER_SHARE * column.total), _extrapolated(distances))
    beyond, few = np.abs(column.values - median) > reach, max(FEW, MAX_STRAYS * column.total)
    if column.counts[beyond].sum() > few and not _is_one_error(column, beyond):
        reach = _before_the_gap(distances, few)
    return median - reach, median + reach


def is_split(column: Histogram) -> bool:
    """Whether a measurement's positive values form two sizeable groups far apart, as two units would."""
    positive = column.within(np.nextafter(0, 1), inf)
    below, few = positive.counts.cumsum()[:-1], max(FEW, MAX_STRAYS * column.total)
    wide = (positive.values[1:] > SPLIT * positive.values[:-1]) & (np.minimum(below, positive.total - below) > few)
    return len(positive.values) > 2 * FEW and bool(wide.any())


def _is_one_error(column: Histogram, beyond: Flags) -> bool:
    """Dates and values in another unit are all of about one size. They stand out from a measurement that keeps well
    above zero, and from any other if they are larger by far."""
    sizes = np.abs(column.values)
    rest, group = (Histogram.from_values(sizes[side], column.counts[side]) for side in (~beyond, beyond))
    is_compact = rest.quantile(0.05) > rest.quantile(0.95) / 5
    is_alike = group.quantile(0.75) <= 2 * group.quantile(0.25)
    return is_alike and (is_compact or group.quantile(0.5) > SPARSE_GAP * rest.values[-1])


def _before_the_gap(distances: Histogram, max_outliers: float) -> float:
    """A distance within the first gap that is too wide. Without one, the distance that would leave such a gap."""
    values, nearer = distances.values, distances.counts.cumsum()
    further = distances.total - nearer
    wide = np.append(values[1:] > MIN_GAP * values[:-1], False) & (further <= np.minimum(max_outliers, nearer))
    for place in np.flatnonzero(wide):
        before, edge, beyond = distances.within(0, values[place]), values[place], values[place + 1]
        if beyond > edge * _widest_gap(before, further[place]):
            return float(min(edge * _widest_gap(before, 1), sqrt(edge * beyond)))
    return float(values[-1] * _widest_gap(distances, 1))


def _widest_gap(distances: Histogram, beyond: int) -> float:
    """The gap that could still follow these distances by chance, with that many cells beyond it.

    Many cells beyond a gap make it less likely. They count for little, since they may be one patient's visits.
    """
    if distances.total < FEW:
        return SPARSE_GAP
    size = max(FEW, TAIL_SHARE * distances.total)
    start = distances.quantile(max(0, 1 - size / distances.total))
    tail = distances.within(start, inf)
    index = float(np.log(tail.values / start) @ tail.counts) / size  # Hill's estimate of γ
    min_gap = DISCRETE_GAP if len(distances.values) < FEW else MIN_GAP
    return max(min_gap, exp(min(SURPRISE * index / beyond**0.25, 100)))


def _extrapolated(distances: Histogram) -> float:
    """STEPS steps out. A long tail ends sooner where too many cells lie beyond, but never before a normal one would."""
    if distances.total < MIN_TO_EXTRAPOLATE:
        return inf
    start = distances.quantile(0.96)
    growth = min(max(start / distances.quantile(0.8), MIN_GROWTH), 1e6)
    for steps in np.arange(STEPS * log(MIN_GROWTH, growth), STEPS, 0.25):
        observed, expected = distances.within(start * growth**steps, inf).total, 0.04 * distances.total / 5**steps
        if observed >= max(2, EXCESS * expected) and pdtrc(observed - 1, expected) < UNLIKELY:
            return float(start * growth**steps)
    return start * growth**STEPS
