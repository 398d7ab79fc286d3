"""A K-NN search of every group for each visit, and how it is made where the references are at hand."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from rxspark.intake.ids.hashing import hash_ids
from rxspark.method.arrays import Floats
from rxspark.method.knn.shortlists import Block, IndexedBlock, Metric
from rxspark.procedure.backend.batches import matrix

VISITS_PER_BATCH = 5_000
# What a row costs in a block besides its features.
ROW_BYTES = 100


@dataclass(frozen=True)
class Search:
    """For about `visits` visits of `width` features, with a metric for each of the `groups` if they are searched."""

    visits: int
    width: int
    groups: int
    metrics: Sequence[Metric]
    block_bytes: float

    @property
    def batches(self) -> int:
        """How many `hash_sampling.buckets` the visits are dealt into. Both backends deal alike, and so round alike."""
        visit_bytes = 8 * self.width + ROW_BYTES * (self.groups + 1)
        return ceil(max(self.visits, 1) * max(visit_bytes / self.block_bytes, 1 / VISITS_PER_BATCH))

    @property
    def block_rows(self) -> int:
        return max(1, int(self.block_bytes / (ROW_BYTES + 8 * self.width)))


def blocks_of(references: pd.DataFrame) -> Iterator[tuple[int, Block]]:
    """A batch of references by group. Of equally distant visits, the one whose id has the lower hash is nearer."""
    for group, rows in references.groupby("group"):
        patient, tie = hash_ids(rows["patient_id"]), hash_ids(rows["visit_id"])
        yield group, Block(matrix(rows["features"]), patient, tie, rows["outcome"].to_numpy())


class Neighborhoods:
    """All references, in memory. A group's index is built when it is first searched."""

    def __init__(self, parts: Iterable[tuple[int, Block]], search: Search) -> None:
        parts = list(parts)
        self.search, self._indexed = search, dict[int, IndexedBlock]()
        self._blocks = {
            group: Block.joined([part for number, part in parts if number == group]) for group in dict(parts)
        }

    def means(self, visits: pd.DataFrame) -> Floats:
        features, patients = matrix(visits["features"]), hash_ids(visits["patient_id"])
        means = np.full((len(visits), self.search.groups), np.nan)
        for group, block in self._blocks.items():
            if group not in self._indexed:
                self._indexed[group] = IndexedBlock(block, self.search.metrics[group])
            means[:, group] = self._indexed[group].means(features, patients).values
        return means
