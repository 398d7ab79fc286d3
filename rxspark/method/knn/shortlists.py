"""K-NN predictions from references that come in blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.knn.neighbors import Index, Means, mean_outcome, plain

# A place in a list holds a distance, a tie-breaker and an outcome.
PLACE_BYTES = 24
PLACES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Metric:
    """One group's weights β and its K. `visits` is its size, or an estimate, and only shapes the blocks."""

    coef: Floats
    neighbors: int
    visits: int

    def on_part(self, share: float) -> "Metric":
        """For a search in a share of the group. K grows as the root of the group's size."""
        return Metric(self.coef, max(1, ceil(self.neighbors * sqrt(share))), ceil(self.visits * share))


@dataclass(frozen=True)
class Block:
    """References of one group. Of equally distant ones, that with the lower `tie` is nearer."""

    features: Floats
    patient: Ints
    tie: Ints
    outcome: Floats

    @classmethod
    def joined(cls, parts: Sequence["Block"]) -> "Block":
        """One block, in the order of the ties."""
        ties = np.concatenate([part.tie for part in parts])
        order, places = np.argsort(ties), np.empty(len(ties), np.int64)
        places[order] = np.arange(len(ties))
        # Each part goes straight to its place, which spares a third copy of the features.
        features, ends = np.empty((len(ties), parts[0].features.shape[1])), np.cumsum([len(part.tie) for part in parts])
        for part, rows in zip(parts, np.split(places, ends[:-1]), strict=True):
            features[rows] = part.features
        patient, outcome = (np.concatenate([getattr(part, name) for part in parts]) for name in ("patient", "outcome"))
        return cls(features, patient[order], ties[order], outcome[order])


class IndexedBlock:
    """A joined block whose index is built once, for any number of searches."""

    def __init__(self, block: Block, metric: Metric) -> None:
        self.index, self.outcome, self.metric = Index(block.features, metric.coef, block.patient), block.outcome, metric

    def means(self, queries: Floats, patients: Ints) -> Means:
        return self.index.means(queries, self.metric.neighbors, self.outcome, patients)


class Shortlists:
    """Each query's K nearest among the blocks so far. `bounds` are known to be no less than her K-th distance."""

    def __init__(self, queries: Floats, patients: Ints, metric: Metric, bounds: Floats) -> None:
        self.queries, self.patients, self.metric, self.bounds = queries, patients, metric, bounds
        shape = len(queries), metric.neighbors
        self.distances, self.ties, self.outcomes = np.full(shape, np.inf), np.full(shape, 0), np.full(shape, np.nan)

    def add(self, block: Block) -> None:
        """Take in a joined block."""
        from rxspark.method.knn.scan import merge

        index = Index(block.features, self.metric.coef, block.patient)
        for rows in _slices(len(self.queries), self.metric):
            within = np.minimum(self.bounds[rows], self.distances[rows, -1])
            near = index.nearest(self.queries[rows], self.metric.neighbors, self.patients[rows], within)
            lists = self.distances[rows], self.ties[rows], self.outcomes[rows]
            merge(lists, near.rows, near.distances, plain(block.tie, np.int64), plain(block.outcome, np.float64))

    def means(self) -> Floats:
        return np.concatenate([mean_outcome(self.outcomes[rows]) for rows in _slices(len(self.queries), self.metric)])


def _slices(queries: int, metric: Metric) -> Iterator[slice]:
    step = max(1, PLACES_AT_ONCE // metric.neighbors)
    return (slice(start, start + step) for start in range(0, queries, step))
