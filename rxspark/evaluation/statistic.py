"""An estimate or a check as a sum over clusters and a finishing step, so that partitions can be added up.

A cluster is the unit of independence, which is the patient or the site. A partition may hold any clusters, but each one
whole.
"""

from dataclasses import dataclass
from math import inf, nan
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import numpy as np

from rxspark.method.arrays import Floats, Ints

Data = TypeVar("Data", contravariant=True)
Finished = TypeVar("Finished", covariant=True)


class Sums(SimpleNamespace):
    """Named terms that add: numbers, arrays, the classes below, further `Sums`, and lists of any of these."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: _add(term, vars(other)[name]) for name, term in vars(self).items()})


def _add(one: Any, other: Any) -> Any:
    return [_add(*pair) for pair in zip(one, other, strict=True)] if isinstance(one, list) else one + other


class Statistic(Protocol[Data, Finished]):
    """Its fields are the same for all partitions. Whatever takes a first pass over the visits is one of them."""

    def partial(self, clusters: Data) -> Sums:
        """For some whole clusters, or for none. The result's size does not depend on their number."""

    def finish(self, sums: Sums) -> Finished: ...

    def __call__(self, clusters: Data) -> Finished:
        """With all clusters in one partition."""
        return self.finish(self.partial(clusters))


@dataclass(frozen=True)
class Mean:
    """The mean `value` of a column, or of each column, over rows of this total `weight`."""

    weight: float = 0
    value: Any = nan

    @classmethod
    def from_values(cls, values: Floats, weights: Floats | None = None) -> "Mean":
        if not (total := len(values) if weights is None else weights.sum()):
            return cls()
        return cls(total, values.mean(axis=0) if weights is None else (weights / total) @ values)

    def __add__(self, other: "Mean") -> "Mean":
        if not (self.weight and other.weight):
            return self if self.weight else other
        total = self.weight + other.weight
        return Mean(total, self.value + (other.value - self.value) * (other.weight / total))


@dataclass(frozen=True)
class ClusterMean:
    """A mean over visits, with the co-moments of each cluster's size n and its total departure d from that mean.

    They are kept about the mean, and moved when two are added, so that a large mean costs no digits. That is the
    pairwise update of Chan, Golub and LeVeque (1979), which we extend to clusters of unequal size.
    """

    mean: Mean
    clusters: int
    dd: float
    dn: float
    nn: float

    @classmethod
    def from_values(cls, values: Floats, cluster: Ints) -> "ClusterMean":
        """The clusters are `renumbered`."""
        mean = Mean.from_values(values)
        d, n = np.bincount(cluster, values - mean.value), np.bincount(cluster).astype(float)
        return cls(mean, len(n), float(d @ d), float(d @ n), float(n @ n))

    def __add__(self, other: "ClusterMean") -> "ClusterMean":
        mean, dd, dn = self.mean + other.mean, 0.0, 0.0
        for part in (self, other):
            offset = part.value - mean.value if part.clusters else 0.0
            dd += part.dd + 2 * offset * part.dn + offset**2 * part.nn
            dn += part.dn + offset * part.nn
        return ClusterMean(mean, self.clusters + other.clusters, dd, dn, self.nn + other.nn)

    @property
    def value(self) -> float:
        return float(self.mean.value)

    @property
    def visits(self) -> float:
        return self.mean.weight

    @property
    def cluster_robust_variance(self) -> float:
        """Of the mean: the sandwich estimate of Liang and Zeger (1986), times G / (G − 1) for G clusters."""
        return self.dd * self.clusters / (self.clusters - 1) / self.visits**2 if self.clusters > 1 else nan


@dataclass(frozen=True)
class Extent:
    """The lowest and the highest value that is not NaN."""

    low: float
    high: float

    @classmethod
    def from_values(cls, values: Floats) -> "Extent":
        return cls(np.fmin.reduce(values, initial=inf), np.fmax.reduce(values, initial=-inf))

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(min(self.low, other.low), max(self.high, other.high))


def renumbered(cluster: Ints) -> Ints:
    """From 0, without gaps."""
    return np.unique(cluster, return_inverse=True)[1]
