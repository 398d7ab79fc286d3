"""From a visit's values to a standardised feature vector, by statistics of the training visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Literal

import numpy as np
import pandas as pd

from rxspark.method.arrays import Flags, Floats
from rxspark.method.labels import label_key, merge_spellings, positions, treatment_key

Kind = Literal["numeric", "boolean", "categorical"]
POOLED_LEVEL = "(rare)"
TAIL = 0.001
# A tail is long if it reaches this many times as far from the median as the other one.
LONG_TAIL = 3


@dataclass(frozen=True)
class Dimension:
    """One entry of the feature vector: (value − center) / scale."""

    name: str
    center: float
    scale: float


@dataclass(frozen=True)
class Number:
    """A numeric or boolean column. A missing value becomes `fill`, the training median.

    `low` and `high` are the training values' quantiles at TAIL from either end, and `highest` is their
    maximum, where the model has them.
    """

    column: str
    kind: Literal["numeric", "boolean"]
    fill: float
    center: float
    scale: float
    observed: int
    low: float | None = None
    high: float | None = None
    highest: float | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """A value beyond these is probably in another unit: half the training range beyond it or, in a range of
        positive values, under half its lowest. A long upper tail reaches at least as far as it did in training."""
        low, high = self.low, self.high
        if self.kind == "boolean" or not self.observed or (low is not None and low == high):
            return -inf, inf
        if low is None or high is None:  # at most 1% of any distribution is this far out, and a flag's 1 never is
            return min(self.center - 10 * self.scale, -0.5), max(self.center + 10 * self.scale, 1.5)
        margin = (high - low) / 2
        is_long = self.highest is not None and high - self.fill > LONG_TAIL * (self.fill - low)
        upper = max(high + margin, self.highest or 0) if is_long else high + margin
        return low - (min(margin, low / 2) if low > margin / 10 else margin), upper


@dataclass(frozen=True)
class Category:
    """A categorical column: an indicator for each common level, and one that the rare levels share.

    A missing level sits at the indicators' means. So does a new one, unless there are rare levels to join.
    In a column `holds_treatments`, the parts of a combination may come in any order.
    """

    column: str
    levels: tuple[str, ...]
    rare: tuple[str, ...]
    shares: tuple[float, ...]
    observed: int | None = None
    holds_treatments: bool = False

    @classmethod
    def learn(
        cls, column: str, counts: Mapping[str, int], min_visits: int, holds_treatments: bool = False
    ) -> "Category":
        merged = merge_spellings(counts, treatment_key if holds_treatments else label_key)
        totals = {level: spellings.total() for level, spellings in merged.items()}
        levels = tuple(level for level, total in totals.items() if total >= min_visits)
        rare = tuple(level for level, total in totals.items() if total < min_visits)
        sizes = [totals[level] for level in levels] + ([sum(totals[level] for level in rare)] if rare else [])
        return cls(column, levels, rare, tuple(size / sum(sizes) for size in sizes), sum(sizes), holds_treatments)

    @property
    def indicators(self) -> range:
        """The levels that get a dimension. Of two levels, the second says it all."""
        return range(1 if len(self.shares) <= 2 else 0, len(self.shares))

    @property
    def dimensions(self) -> list[Dimension]:
        names = [*self.levels, POOLED_LEVEL]
        return [
            Dimension(f"{self.column}={names[i]}", self.shares[i], sqrt(self.shares[i] * (1 - self.shares[i])))
            for i in self.indicators
        ]

    def without_rare_names(self) -> "Category":
        """It encodes every label as before, but can no longer tell a rare level from a new one."""
        return replace(self, rare=(POOLED_LEVEL,)) if self.rare else self

    @property
    def unnamed_share(self) -> float:
        """Of the training visits, whose levels would now be taken for new."""
        return self.shares[-1] if self.rare == (POOLED_LEVEL,) else 0.0

    def indicate(self, labels: np.ndarray) -> tuple[Floats, Flags]:
        """The indicators, and which labels the training visits never had."""
        place = positions(labels, [*self.levels, *self.rare], treatment_key if self.holds_treatments else label_key)
        new = (place < 0) & ~pd.isna(labels)
        level = np.minimum(place, len(self.levels))
        if self.rare:
            level[new] = len(self.levels)
        indicators = list(self.indicators)
        return np.where(level[:, None] < 0, np.array(self.shares)[indicators], level[:, None] == indicators), new


@dataclass(frozen=True)
class Encoder:
    """The numbers come first in the feature vector, then each category's indicators."""

    numbers: tuple[Number, ...]
    categories: tuple[Category, ...]

    @property
    def kinds(self) -> dict[str, Kind]:
        kinds: dict[str, Kind] = {number.column: number.kind for number in self.numbers}
        return kinds | dict.fromkeys((category.column for category in self.categories), "categorical")

    @property
    def dimensions(self) -> list[Dimension]:
        numbers = [Dimension(number.column, number.center, number.scale) for number in self.numbers]
        return numbers + [dimension for category in self.categories for dimension in category.dimensions]

    @property
    def sources(self) -> list[int]:
        """For each dimension, the place of its column in `kinds`."""
        widths = [1] * len(self.numbers) + [len(category.indicators) for category in self.categories]
        return [place for place, width in enumerate(widths) for _ in range(width)]

    def out_of_range(self, features: Floats) -> Flags:
        """For each visit and number, whether it is beyond its limits."""
        limits = np.array([(np.array(n.limits) - n.center) / n.scale for n in self.numbers]).reshape(-1, 2)
        values = features[:, : len(self.numbers)]
        return np.asarray((values < limits[:, 0]) | (values > limits[:, 1]))

    def transform(self, numbers: Floats, labels: np.ndarray) -> tuple[Floats, Flags]:
        """The feature vectors, and for each visit and category whether its level is new."""
        parts = [np.where(np.isnan(numbers), [number.fill for number in self.numbers], numbers)]
        new = np.zeros(labels.shape, dtype=bool)
        for index, category in enumerate(self.categories):
            indicators, new[:, index] = category.indicate(labels[:, index])
            parts.append(indicators)
        features, dimensions = np.hstack(parts, dtype=float), self.dimensions
        features -= [d.center for d in dimensions]
        features /= [d.scale for d in dimensions]
        return features, new


def summarise(numbers: Floats) -> Floats:
    """For one batch of visits, each column's count, median, mean, squared deviations, maximum and tail quantiles."""
    summary = np.zeros((numbers.shape[1], 7))
    for row, column in zip(summary, numbers.T, strict=True):
        values = np.sort(column[~np.isnan(column)])  # sorted, so that row order cannot change the rounding
        if len(values):
            median = np.median(values)
            mean = median + (values - median).mean()
            row[:] = len(values), median, mean, ((values - mean) ** 2).sum(), values[-1], *_range(values)
    return summary


def _range(ordered: Floats) -> Floats:
    """The tail quantiles, without the few strays, such as a typo or a code of 999, that lie beyond a wide gap."""
    for _ in range(2):  # the upper end, and then the lower
        spans, gaps = ordered[:-1] - ordered[len(ordered) // 20], np.diff(ordered)
        cuts = np.flatnonzero((gaps > 2 * spans) & (spans > 0) & (np.arange(len(gaps)) >= 0.95 * len(gaps)))
        ordered = -ordered[: cuts[0] + 1 if len(cuts) else None][::-1]
    return np.quantile(ordered, [TAIL, 1 - TAIL])


def learn_numbers(kinds: Mapping[str, Kind], summaries: Sequence[Floats]) -> tuple[Number, ...]:
    """Combine the batches' summaries. With several batches, the fill is the median of their medians."""
    numbers = []
    columns = [name for name, kind in kinds.items() if kind != "categorical"]
    for column, batches in zip(columns, np.stack(summaries, axis=1), strict=True):
        count, medians, means, squares, highest, *tails = batches[batches[:, 0] > 0].T
        fill, center, scale, ends = 0.0, 0.0, 0.0, []
        if len(count):
            fill, *ends = np.median([medians, *tails], axis=1).tolist()
            ends.append(float(highest.max()))
            center = fill + float(np.average(means - fill, weights=count))
            scale = sqrt((squares + count * (means - center) ** 2).sum() / count.sum())
        kind: Literal["numeric", "boolean"] = "boolean" if kinds[column] == "boolean" else "numeric"
        numbers.append(Number(column, kind, fill, center, scale or 1.0, int(count.sum()), *ends))
    return tuple(numbers)
