"""The simulated tables, each as chunks that can be made one by one, on Spark or without it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd
import pyarrow as pa

from rxspark.procedure.backend.batches import as_arrow
from rxspark.simulation.records import TABLES, chunk_count, simulate_table
from rxspark.simulation.visits import Simulation, simulate_chunk
from rxspark.simulation.vocabulary import Vocabulary

_TYPES = {"O": "string", "f": "double", "b": "boolean", "i": "long", "M": "date"}


@dataclass(frozen=True)
class SimulatedTable:
    """`make` gives each of the `chunks` by its number. The rows do not depend on where they are made."""

    schema: str
    chunks: int
    make: Callable[[int], pd.DataFrame]

    @classmethod
    def like(cls, example: pd.DataFrame, chunks: int, make: Callable[[int], pd.DataFrame]) -> "SimulatedTable":
        return cls(", ".join(f"{name} {_TYPES[dtype.kind]}" for name, dtype in example.dtypes.items()), chunks, make)

    def batch(self, chunk: int) -> pa.RecordBatch:
        rows = self.make(chunk)
        days = {name: pa.array(rows[name].to_numpy("datetime64[D]")) for name in rows.select_dtypes("datetime")}
        return as_arrow({name: days.get(name, rows[name].to_numpy()) for name in rows}, self.schema)


def cohort_tables(simulation: Simulation) -> dict[str, SimulatedTable]:
    """The synthetic visits, and their true outcomes."""

    def make(table: str, chunk: int, simulation: Simulation = simulation) -> pd.DataFrame:
        return getattr(simulate_chunk(simulation, chunk), table)

    tiny = simulation.model_copy(update={"visits": 1})
    return {
        name: SimulatedTable.like(make(name, 0, tiny), simulation.chunks, partial(make, name))
        for name in ("visits", "truth")
    }


def omop_tables(simulation: Simulation, patients: int) -> dict[str, SimulatedTable]:
    """Synthetic OMOP tables, and the truth about their patients and visits."""
    vocabulary = Vocabulary(simulation.cohort).tables()
    tables = {name: SimulatedTable.like(frame, 1, [frame].__getitem__) for name, frame in vocabulary.items()}
    for name in TABLES:
        make = partial(simulate_table, simulation, patients, table=name)
        tables[name] = SimulatedTable.like(simulate_table(simulation, 20, 0, name), chunk_count(patients), make)
    return tables
