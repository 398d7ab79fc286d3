"""Tables that this process holds whole."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rxspark.intake.tables.table import ColumnType, RawBatch, Table, Total
from rxspark.method.arrays import Flags


@dataclass(frozen=True)
class LocalTable(Table):
    """`malformed` marks the rows of a file that had too few or too many cells."""

    malformed: Flags | None = None

    @abstractmethod
    def column(self, name: str) -> tuple[ColumnType, pa.Array]:
        """How a column is stored, and its cells as a `RawBatch` has them."""

    def column_type(self, name: str) -> ColumnType:
        return self.column(name)[0]

    def head(self, name: str, rows: int) -> pa.Array:
        return self._well_formed([name]).columns[name][:rows]

    def total(self, names: Sequence[str], function: Callable[[RawBatch], Total], start: Total) -> Total:
        return start + function(batch) if len(batch := self._well_formed(names)) else start

    def batch(self, names: Iterable[str]) -> RawBatch:
        """All rows of these columns."""
        malformed = np.zeros(len(self.frame), bool) if self.malformed is None else self.malformed
        return RawBatch({name: self.column(name)[1] for name in names}, malformed)

    def _well_formed(self, names: Iterable[str]) -> RawBatch:
        if not (batch := self.batch(names)).malformed.any():
            return batch
        kept = ~batch.malformed
        return RawBatch(
            {name: cells.filter(pa.array(kept)) for name, cells in batch.columns.items()}, batch.malformed[kept]
        )
