"""The few things that the engine asks of Spark beyond plain DataFrame operations."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, GroupedData, SparkSession
from pyspark.sql import functions as F

from rxspark.intake.table import Total
from rxspark.procedure.chance import Draw

# Assumed where the session does not tell, as under Spark Connect.
DEFAULT_CORES = 16
RESULT = "result binary"


def cores(spark: SparkSession) -> int:
    try:
        return spark.sparkContext.defaultParallelism
    except Exception:  # its type differs between Connect versions and Databricks
        return DEFAULT_CORES


def by_task(frame: DataFrame, tasks: int, *keys: str) -> GroupedData:
    return spread(frame, tasks, *keys).groupBy(*keys)


def spread(frame: DataFrame, tasks: int, *keys: Column | str) -> DataFrame:
    """Partition by keys that name heavy tasks.

    An explicit partition count stops adaptive execution from merging small but slow groups into one task.
    Spare partitions cost little, and make it unlikely that two tasks hash to the same one.
    """
    return frame.repartition(min(4 * tasks - 3, tasks + 64), *keys)


def bucket(count: int | Column, *values: Column | str) -> Column:
    """A number below `count` that depends on the values alone."""
    return F.pmod(F.xxhash64(*values), F.lit(count)).cast("int")


def uniform(draw: Draw) -> Column:
    """What `Draw.of` gives, for Spark to filter by."""
    return F.shiftrightunsigned(F.xxhash64(F.lit(draw.salt), draw.column), 11) / float(2**53)


def each_of(count: int | Column) -> Column:
    """Repeat a row, numbering the copies from 0."""
    return F.explode(F.sequence(F.lit(0), F.lit(count) - 1))


def pick(values: Sequence[Any], index: Column | str) -> Column:
    """The value at a row's index."""
    return F.get(F.array(*map(F.lit, values)), index)


def look_up(values: Mapping[str, Any], key: Column | str) -> Column:
    """The value for a row's key, or null."""
    return F.try_element_at(F.create_map(*(F.lit(item) for pair in values.items() for item in pair)), key)


def packed(value: object) -> pd.DataFrame:
    """A task's result as one row of RESULT. Pickles are for transit only, and none is part of a model."""
    return pd.DataFrame({"result": [pickle.dumps(value)]})


def unpacked(results: DataFrame) -> list[Any]:
    return [pickle.loads(row.result) for row in results.collect()]


def as_result(data: bytes) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict({"result": [data]})


def summed(rows: DataFrame, terms: Callable[[Iterator[pa.RecordBatch]], Iterator[Total]], start: Total) -> Total:
    """Add up what `terms` makes of the batches, from a `start` that is zero. One sum per partition comes back."""

    def add_up(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield as_result(pickle.dumps(sum(terms(batches), start)))

    return sum(unpacked(rows.mapInArrow(add_up, RESULT)), start)
