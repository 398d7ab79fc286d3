"""A column's values and their counts, in bounded space. Batches add up to the same histogram in any order."""

from dataclasses import dataclass, field

import numpy as np

from rxspark.method.arrays import Floats, Ints

MAX_BINS = 2_048
_MANTISSA_BITS = 52


@dataclass(frozen=True, eq=False)
class Histogram:
    """`values` ascend. While there are too many, they lose their last binary digit; `dropped` counts those."""

    values: Floats = field(default_factory=lambda: np.empty(0))
    counts: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    dropped: int = 0

    @classmethod
    def from_values(cls, values: Floats, counts: Ints | None = None, dropped: int = 0) -> "Histogram":
        order = np.argsort(values)
        ordered = np.asarray(values, np.float64)[order]

        def cut(bits: int) -> tuple[Floats, Ints]:
            """The shortened values, and where each new one starts."""
            short = (ordered.view(np.int64) >> bits << bits).view(np.float64) + 0.0
            return short, np.flatnonzero(np.diff(short, prepend=-np.inf))

        low, high = dropped, dropped if len(ordered) <= MAX_BINS else _MANTISSA_BITS
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if len(cut(middle)[1]) <= MAX_BINS else (middle + 1, high)
        short, starts = cut(low)
        weights = np.ones(len(ordered), np.int64) if counts is None else np.asarray(counts, np.int64)[order]
        return cls(short[starts], np.add.reduceat(weights, starts), low)

    def __add__(self, other: "Histogram") -> "Histogram":
        values, counts = np.append(self.values, other.values), np.append(self.counts, other.counts)
        return Histogram.from_values(values, counts, max(self.dropped, other.dropped))

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def quantile(self, share: float) -> float:
        """The least value with that share of all at or below it."""
        return float(self.values[np.searchsorted(self.counts.cumsum(), share * self.total)])

    def within(self, low: float, high: float) -> "Histogram":
        inside = (self.values >= low) & (self.values <= high)
        return Histogram(self.values[inside], self.counts[inside], self.dropped)
