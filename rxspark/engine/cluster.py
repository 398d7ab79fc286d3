"""The few things that the engine asks of Spark beyond plain DataFrame operations."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, GroupedData, SparkSession
from pyspark.sql import functions as F

from rxspark.intake.tables.table import Total
from rxspark.procedure.backend.hash_sampling import Draw

# Assumed where the session does not tell, as under Spark Connect.
DEFAULT_CORES = 16
RESULT = "result binary"
SLOT = "slot"
# So many tasks keep the cores busy wherever they fall.
MAX_SLOTS = 256


def cores(spark: SparkSession) -> int:
    try:
        return spark.sparkContext.defaultParallelism
    except Exception:  # its type differs between Connect versions and Databricks
        return DEFAULT_CORES


def by_task(frame: DataFrame, tasks: int, task: Column | str) -> GroupedData:
    """Group by a task's number, which is below `tasks`. The rows gain the column SLOT."""
    return spread(frame, tasks, task).groupBy(SLOT)


def spread(frame: DataFrame, tasks: int, task: Column | str) -> DataFrame:
    """Give each task a partition of its own.

    An explicit count stops adaptive execution from merging small but slow groups. Spark places a row by its key's hash,
    which would put some tasks together and leave cores idle, so each task gets a key that hashes to its own number.
    """
    slot = pick(_slots(tasks), task) if tasks <= MAX_SLOTS else F.col(task) if isinstance(task, str) else task
    return frame.withColumn(SLOT, slot).repartition(tasks, SLOT)


@cache
def _slots(count: int) -> list[int]:
    """For each partition, the first integer that Spark sends there. Its hash is Murmur3 with seed 42."""

    def rotated(values: np.ndarray, bits: int) -> np.ndarray:
        return (values << np.uint32(bits)) | (values >> np.uint32(32 - bits))

    mixed = rotated(np.arange(64 * count, dtype=np.uint32) * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    mixed = (rotated(mixed ^ np.uint32(42), 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        mixed = (mixed ^ (mixed >> np.uint32(shift))) * np.uint32(factor)
    return np.unique(mixed.view(np.int32) % count, return_index=True)[1].tolist()


def bucket(count: int | Column, *values: Column | str) -> Column:
    """A number below `count` that depends on the values alone."""
    return F.pmod(F.xxhash64(*values), F.lit(count)).cast("int")


def uniform(draw: Draw) -> Column:
    """What `Draw.uniform` gives, for Spark to filter by."""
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
