"""Winsorising: pulling extreme values in to a limit, so that they cannot drag a fit."""

from dataclasses import dataclass
from math import inf

import numpy as np

from rxspark.method.arrays import Floats, Ints

# For normal noise, these turn the median and the 90th percentile of the absolute deviations into a standard deviation.
MAD_TO_SD, NINETIETH_PER_SD = 1.4826, 1.645


def winsorize(values: Floats, limits: tuple[Floats | float, Floats | float]) -> Floats:
    return np.clip(values, *limits)


def tail_limits(values: Floats, share: float) -> tuple[float, float]:
    """The limits that leave this share of the values beyond each."""
    low, high = np.quantile(values, [share, 1 - share])
    return low, high


@dataclass(frozen=True)
class Winsorizer:
    """Keeps each group's residuals within its `reach` of its entry in `centers`."""

    centers: tuple[float, ...]
    reach: tuple[float, ...]

    @classmethod
    def fit(cls, residuals: Floats, group: Ints, groups: int, deviations: float, wide: bool = False) -> "Winsorizer":
        """So many robust standard `deviations` around each group's median, or no limit where those are zero.

        `wide` limits, which are our own, always hold. Their scale also heeds the 90th percentile, which unlike the
        median deviation is seldom zero, and is never below that of all groups together.
        """
        centers = np.array([np.median(residuals[group == m]) if m in group else 0.0 for m in range(groups)])
        distances = np.abs(residuals - centers[group])

        def robust_reach(sizes: Floats) -> float:
            if not len(sizes):
                return 0.0
            tail = deviations * np.quantile(sizes, 0.9) / NINETIETH_PER_SD if wide else 0
            return max(deviations * MAD_TO_SD * np.median(sizes), tail)

        reach = np.array([robust_reach(distances[group == m]) for m in range(groups)])
        reach = np.maximum(reach, robust_reach(distances)) if wide else np.where(reach > 0, reach, inf)
        return cls(tuple(centers.tolist()), tuple(reach.tolist()))

    def __call__(self, residuals: Floats, group: Ints) -> Floats:
        center, reach = np.take(self.centers, group), np.take(self.reach, group)
        return winsorize(residuals, (center - reach, center + reach))
