"""The simulator on Spark, one task for each chunk."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from rxspark.simulation.records import TABLES, chunk_count, simulate_table
from rxspark.simulation.visits import Simulation, simulate_chunk
from rxspark.simulation.vocabulary import Vocabulary

_TYPES = {
    "O": "string",
    "f": "double",
    "b": "boolean",
    "i": "long",
    "M": "double",
}  # a date travels as a number of days
CHUNKS_PER_TASK = 5


def simulated(spark: SparkSession, simulation: Simulation, table: Literal["visits", "truth"] = "visits") -> DataFrame:
    """The synthetic visits, or their true outcomes. The rows do not depend on the cluster's size."""

    def make(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for chunk in batch["id"]:
                yield getattr(simulate_chunk(simulation, chunk), table)

    example = getattr(simulate_chunk(simulation.model_copy(update={"visits": 1}), 0), table)
    schema = ", ".join(f"{name} {_TYPES[dtype.kind]}" for name, dtype in example.dtypes.items())
    tasks = max(min(simulation.chunks, 4), simulation.chunks // CHUNKS_PER_TASK)
    return spark.range(simulation.chunks, numPartitions=tasks).mapInPandas(make, schema)


def _as_date(days: str) -> Column:
    return F.date_from_unix_date(F.col(days).cast("int")).alias(days)


def simulated_omop(spark: SparkSession, simulation: Simulation, patients: int) -> dict[str, DataFrame]:
    """Synthetic OMOP tables and the truth about their patients and visits, by name."""

    def table(example: pd.DataFrame, chunks: int, make: Callable[[int], pd.DataFrame]) -> DataFrame:
        types = example.dtypes
        schema = ", ".join(f"{column} {_TYPES[dtype.kind]}" for column, dtype in types.items())
        days = [column for column, dtype in types.items() if dtype.kind == "M"]

        def rows(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for frame in (make(chunk) for batch in batches for chunk in batch["id"]):
                yield frame.assign(**{column: (frame[column] - pd.Timestamp(0)).dt.days for column in days}).astype(
                    dict.fromkeys(days, float)
                )

        frame = spark.range(chunks, numPartitions=max(min(chunks, 4), chunks // CHUNKS_PER_TASK)).mapInPandas(
            rows, schema
        )
        return frame.select(*(_as_date(column) if column in days else column for column in types.index))

    tables = {
        name: table(frame, 1, [frame].__getitem__) for name, frame in Vocabulary(simulation.cohort).tables().items()
    }
    for name in TABLES:
        make = partial(simulate_table, simulation, patients, table=name)
        tables[name] = table(simulate_table(simulation, 20, 0, name), chunk_count(patients), make)
    return tables
