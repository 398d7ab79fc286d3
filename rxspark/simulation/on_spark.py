"""The simulator on Spark, with a few chunks to each task."""

from pyspark.sql import DataFrame, SparkSession

from rxspark.engine.transfer import Batches
from rxspark.simulation.tables import SimulatedTable

CHUNKS_PER_TASK = 5


def on_spark(spark: SparkSession, table: SimulatedTable) -> DataFrame:
    def make(batches: Batches) -> Batches:
        return (table.batch(chunk) for batch in batches for chunk in batch["id"].to_pylist())

    tasks = max(min(table.chunks, 4), table.chunks // CHUNKS_PER_TASK)
    return spark.range(table.chunks, numPartitions=tasks).mapInArrow(make, table.schema)
