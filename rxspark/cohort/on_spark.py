"""The simulator on Spark, one task for each chunk."""

from collections.abc import Iterator
from typing import Literal

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from rxspark.cohort.simulator import Simulation, simulate_chunk

_TYPES = {"O": "string", "f": "double", "b": "boolean"}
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
