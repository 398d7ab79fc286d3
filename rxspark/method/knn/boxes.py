"""Cutting points into compact boxes along the coordinates in which they spread most."""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints

AXES = 8
SPREAD_SAMPLE = 64


def heaviest_axes(weighted: Floats) -> Ints:
    """The few coordinates that make up most of the distance between these points."""
    return np.argsort(-weighted.var(axis=0), kind="stable")[:AXES]


def box_order(points: Floats, size: int) -> Ints:
    """An order in which each run of `size` points is a leaf of a k-d tree."""
    order, columns, spans = np.arange(len(points)), points.T.copy(), [(0, len(points))]
    while spans:
        start, stop = spans.pop()
        if stop - start > size:
            rows = order[start:stop]
            axis = _widest(points[rows[:: ceil(len(rows) / SPREAD_SAMPLE)]])
            half = size * (ceil(len(rows) / size) // 2)
            rows[:] = rows[np.argpartition(columns[axis][rows], half)]
            spans += (start, start + half), (start + half, stop)
    return order


def _widest(points: Floats) -> int:
    centred = points - points.sum(axis=0) / len(points)
    return int(np.abs(centred).sum(axis=0).argmax())


@dataclass(frozen=True)
class Regions:
    """Boxes that tile the feature space, neighbours mostly next to each other.

    Points are given on a few axes, whose β² is `weights`. Region c has those with low[c] ≤ x < high[c].
    """

    weights: Floats
    low: Floats
    high: Floats

    @classmethod
    def cut(cls, sample: Floats, coef: Floats, count: int) -> "Regions":
        """At most `count` regions that share a sample evenly. Equal points cannot be parted."""
        regions, open_box = [], np.full(len(coef), inf)
        boxes = [(sample, count, -open_box, open_box)]
        while boxes:
            points, parts, low, high = boxes.pop()
            if parts < 2 or len(points) < 2 or not ((points - points[0]) * coef).any():
                regions.append((low, high))
                continue
            axis = _widest((points - points[0]) * coef)
            values = np.sort(points[:, axis])
            edge = max(values[len(values) * (parts // 2) // parts], values[values > values[0]][0])
            below, wall = points[:, axis] < edge, np.arange(len(coef)) == axis
            lower = int(np.clip(round(parts * below.mean()), 1, parts - 1))
            boxes.append((points[~below], parts - lower, np.where(wall, edge, low), high))
            boxes.append((points[below], lower, low, np.where(wall, edge, high)))
        return cls(coef**2, *map(np.array, zip(*regions, strict=True)))

    def __len__(self) -> int:
        return len(self.low)

    def locate(self, points: Floats) -> Ints:
        regions = np.zeros(len(points), np.int64)
        for region, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            walls = np.isfinite(low) | np.isfinite(high)
            regions[((low[walls] <= points[:, walls]) & (points[:, walls] < high[walls])).all(axis=1)] = region
        return regions

    def in_reach(self, points: Floats, bounds: Floats) -> Flags:
        """Regions × visits: whether the region could hold a point within the visit's bound."""
        gaps = (
            np.maximum(np.maximum(low - points, points - high), 0) ** 2 @ self.weights
            for low, high in zip(self.low, self.high, strict=True)
        )
        # The factor covers the order in which the terms are added.
        return np.array([gap <= bounds * (1 + 1e-12) for gap in gaps])
