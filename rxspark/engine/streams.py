"""Tasks whose rows stream past them in a given order, so that no task need hold all of its rows."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.engine.cluster import SLOT, spread
from rxspark.engine.transfer import Batches

# A row's key is its task times this, plus its step within the task.
STEPS = 1 << 24

Steps: TypeAlias = Iterator[tuple[int, Batches]]


def keyed(rows: DataFrame, task: Column, step: Column | int) -> DataFrame:
    return rows.withColumn("key", task).withColumn("key", F.col("key").cast("long") * STEPS + step)


def stream(rows: DataFrame, tasks: int, work: Callable[[int, Steps], Batches], schema: str) -> DataFrame:
    """Call `work` for each task with its steps, in order, and their `keyed` rows."""

    def runs(batches: Batches) -> Iterator[tuple[int, pa.RecordBatch]]:
        for batch in batches:
            keys, starts, counts = np.unique(batch["key"].to_numpy(), return_index=True, return_counts=True)
            yield from zip(keys.tolist(), map(batch.slice, starts, counts), strict=True)

    def run(batches: Batches) -> Batches:
        for task, task_runs in groupby(runs(batches), lambda run: run[0] // STEPS):
            steps = groupby(task_runs, lambda run: run[0] % STEPS)
            yield from work(task, ((step, (batch for _, batch in same)) for step, same in steps))

    dealt = spread(rows, tasks, F.floor(F.col("key") / STEPS).cast("int")).drop(SLOT)
    return dealt.sortWithinPartitions("key").mapInArrow(run, schema)


def in_lots(batches: Iterable[pa.RecordBatch], rows: float) -> Iterator[list[pa.RecordBatch]]:
    """Lots of at least this many rows, and then the rest."""
    lot: list[pa.RecordBatch] = []
    for batch in batches:
        lot.append(batch)
        if sum(map(len, lot)) >= rows:
            yield lot
            lot = []
    if lot:
        yield lot
