"""The few things that the engine asks of Spark beyond plain DataFrame operations."""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, GroupedData, SparkSession
from pyspark.sql import functions as F

from rxspark.method.arrays import Floats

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


def uniform(purpose: str, seed: int, column: str) -> Column:
    """A draw from [0, 1) that no retry, row order or partitioning can change."""
    return F.shiftrightunsigned(F.xxhash64(F.lit(f"{purpose}/{seed}"), column), 11) / float(2**53)


def each_of(count: int | Column) -> Column:
    """Repeat a row, numbering the copies from 0."""
    return F.explode(F.sequence(F.lit(0), F.lit(count) - 1))


def pick(values: Sequence[Any], index: Column | str) -> Column:
    """The value at a row's index."""
    return F.get(F.array(*map(F.lit, values)), index)


def look_up(values: Mapping[str, Any], key: Column | str) -> Column:
    """The value for a row's key, or null."""
    return F.try_element_at(F.create_map(*(F.lit(item) for pair in values.items() for item in pair)), key)


def matrix(arrays: pd.Series) -> Floats:
    """A column of equally long arrays as one matrix, with NaN for null."""
    return np.concatenate(arrays.to_numpy()).astype(np.float64, copy=False).reshape(len(arrays), -1)


def packed(value: object) -> pd.DataFrame:
    """A task's result as one row of RESULT. Pickles are for transit only, and none is part of a model."""
    return pd.DataFrame({"result": [pickle.dumps(value)]})


def unpacked(results: DataFrame) -> list[Any]:
    return [pickle.loads(row.result) for row in results.collect()]
