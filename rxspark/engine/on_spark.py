"""The backend for Spark: each step runs on the executors, inside `mapInArrow` or `applyInPandas`."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, compress
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, GroupedData, Window
from pyspark.sql import functions as F

from rxspark.engine import reading, search
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import (
    RESULT,
    SLOT,
    as_result,
    bucket,
    by_task,
    each_of,
    packed,
    pick,
    spread,
    summed,
    uniform,
    unpacked,
)
from rxspark.engine.spark_table import SparkTable
from rxspark.engine.streams import Steps, keyed, stream
from rxspark.engine.tasks import PIECES, SparkTasks, as_pieces, joined
from rxspark.engine.transfer import Batches, in_slices
from rxspark.intake.cleaning.cleaner import Cleaner
from rxspark.intake.tables.table import Table, Total
from rxspark.method.arrays import Ints
from rxspark.method.rlad.refits import Chunk, EachChunk, in_memory
from rxspark.procedure.backend.base import Answer, Backend
from rxspark.procedure.backend.batches import as_arrow
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.runtime.machine import release_memory
from rxspark.runtime.threads import in_threads, stop_if_abandoned

Batch: TypeAlias = pd.DataFrame


class OnSpark(Backend):
    """A step's closure, with the weights in it, is broadcast: Spark sends it to each executor once."""

    overview = staticmethod(reading.overview)
    strata = staticmethod(reading.strata)
    count_levels = staticmethod(reading.count_levels)
    with_neighbor_means = staticmethod(search.with_neighbor_means)

    def tasks(self) -> SparkTasks:
        return SparkTasks()

    def clean(self, table: Table, cleaner: Cleaner, select: Callable[[DataFrame], DataFrame] | None) -> DataFrame:
        assert isinstance(table, SparkTable)
        return reading.clean(table, cleaner, select)

    def map(self, rows: DataFrame, function: Callable[[Batch], Batch], schema: str) -> DataFrame:
        def apply(batches: Batches) -> Batches:
            """Spark's own conversion from pandas goes through the arrays number by number."""
            results = (function(batch.to_pandas()) for batch in in_slices(batches))
            return (as_arrow(result, schema) for result in results if len(result))

        return rows.mapInArrow(apply, schema)

    def keep(self, rows: DataFrame, now: bool = False) -> DataFrame:
        kept = materialise(rows)
        if now:
            kept.count()
        return kept

    def with_constants(self, rows: DataFrame, **values: str) -> DataFrame:
        return rows.withColumns({name: F.lit(value) for name, value in values.items()})

    def with_columns(self, rows: DataFrame, **columns: Column) -> DataFrame:
        return rows.withColumns(columns)

    def with_number(
        self, rows: DataFrame, name: str, of: Sequence[str], function: Callable[[Batch], Ints]
    ) -> DataFrame:
        def numbers(batch: pd.DataFrame) -> pd.Series:
            return pd.Series(function(batch), dtype="int32")

        # Spark would otherwise compute it again for a filter on it.
        column = F.pandas_udf(numbers, "int").asNondeterministic()  # type: ignore[call-overload]
        return rows.withColumn(name, column(F.struct(*of)))

    def with_home(self, visits: DataFrame) -> DataFrame:
        first = F.min_by("site", F.xxhash64("visit_id"))
        return visits.withColumn("home", first.over(Window.partitionBy("patient_id")))

    def recoded(self, column: Column, codes: Mapping[Any, Any], default: Any) -> Column:
        table = F.create_map(*(F.lit(part) for pair in codes.items() for part in pair))
        return F.coalesce(F.try_element_at(table, column), F.lit(default))

    def first_known(self, column: Column, fallback: Column) -> Column:
        return F.coalesce(column, fallback)

    def only_where(self, column: Column, condition: Column) -> Column:
        return F.when(condition, column)

    def count_by(self, rows: DataFrame, name: str) -> dict[Any, int]:
        return {row[0]: row[1] for row in rows.groupBy(name).count().collect()}

    def awaiting_outcome(self, visits: DataFrame) -> DataFrame:
        unknown = F.col("future_outcome").isNull() | F.isnan("future_outcome")  # NaN is unreadable
        return visits.where(unknown & F.col("no_outcome_reason").isNull())

    def rename(self, rows: DataFrame, **names: str) -> DataFrame:
        return rows.withColumnsRenamed(names)

    def mark_matches(self, rows: DataFrame, names: Sequence[str], others: DataFrame) -> DataFrame:
        narrow = rows.select("visit_id", F.posexplode(F.array(*names)).alias("place", "key"))
        hits = narrow.join(others, "key", "left_semi").groupBy("visit_id").agg(F.collect_set("place").alias("places"))
        marks = {name: F.coalesce(F.array_contains("places", place), F.lit(False)) for place, name in enumerate(names)}
        return rows.join(hits, "visit_id", "left").withColumns(marks).drop("places")

    def collect(self, rows: DataFrame) -> list[dict[str, Any]]:
        return [row.asDict() for row in rows.collect()]

    def total(self, rows: DataFrame, function: Callable[[Batch], Total], start: Total) -> Total:
        return summed(rows, lambda batches: (function(batch.to_pandas()) for batch in in_slices(batches)), start)

    def sample(self, rows: DataFrame, draw: Draw, share: float | Sequence[float]) -> DataFrame:
        return rows.where(_drawn(draw, share))

    def regroup(self, references: DataFrame, draw: Draw, share: float, offset: int) -> DataFrame:
        return references.withColumn("group", F.col("group") + _drawn(draw, share).cast("int") * offset)

    def whole(self, rows: DataFrame, function: Callable[[Batch], Answer]) -> Answer:
        return unpacked(rows.groupBy().applyInPandas(lambda batch: packed(function(batch)), RESULT))[0]

    def each_bucket(self, rows: DataFrame, count: int, function: Callable[[Batch], Answer]) -> list[Answer]:
        def call(batch: Batch) -> Batch:
            return packed((int(batch["bucket"].iloc[0]), function(batch)))

        return _in_order(unpacked(_by_bucket(rows, count).applyInPandas(call, RESULT)))

    def each_group(
        self, rows: DataFrame, calls: Sequence[int], function: Callable[[Batch, int, int], Answer]
    ) -> list[list[Answer]]:
        def call(batch: Batch) -> Batch:
            group, number = int(batch["group"].iloc[0]), int(batch["call"].iloc[0])
            return packed(((group, number), function(batch, group, number)))

        copies, task = _for_each_call(rows, calls, range(len(calls)))
        return _by_group(unpacked(by_task(copies, sum(calls), task).applyInPandas(call, RESULT)), len(calls))

    def each_group_in_chunks(
        self,
        rows: DataFrame,
        calls: Sequence[int],
        counts: Sequence[int],
        as_chunk: Callable[[int, Batch], Chunk],
        function: Callable[[EachChunk, int, int], Answer],
    ) -> list[list[Answer]]:
        if max(compress(counts, calls)) == 1:
            return self.each_group(rows, calls, lambda own, *call: function(in_memory([as_chunk(1, own)]), *call))
        order = sorted(range(len(calls)), key=lambda group: -counts[group])  # so that no long task is left to run alone
        places = [(group, number) for group in order for number in range(calls[group])]

        def call(task: int, steps: Steps) -> Batches:
            release_memory()
            count, frames = counts[places[task][0]], (pa.Table.from_batches(own).to_pandas() for _, own in steps)
            chunks = in_memory([as_chunk(count, frame) for frame in frames])
            yield as_result(pickle.dumps((places[task], function(chunks, *places[task]))))

        copies, task = _for_each_call(rows, calls, order)
        streamed = keyed(copies, task, bucket(pick(counts, "group"), "visit_id"))
        return _by_group(unpacked(stream(streamed, len(places), call, RESULT)), len(calls))

    def in_chunks(self, rows: DataFrame, count: int, as_chunk: Callable[[Batch], Chunk], at_once: int) -> EachChunk:
        def make(batch: Batch) -> Batch:
            return as_pieces(int(batch["bucket"].iloc[0]), pickle.dumps(as_chunk(batch)))

        # A cache keeps this partitioning, so a pass need not shuffle the pieces to join them.
        chunks = materialise(spread(_by_bucket(rows, count).applyInPandas(make, PIECES), count, "number"))

        def each(function: Callable[[Chunk], Any]) -> Iterator[Any]:
            def apply(pieces: Batch) -> Batch:
                return packed((int(pieces["number"].iloc[0]), function(pickle.loads(joined(pieces)))))

            for first in range(0, count, at_once):
                stop_if_abandoned()
                some = chunks.where(F.col("number").between(first, first + at_once - 1))
                yield from _in_order(unpacked(some.groupBy(SLOT).applyInPandas(apply, RESULT)))

        return each

    def side_by_side(self, function: Callable[[int], Answer], numbers: Sequence[int]) -> list[Answer]:
        """While the driver solves one group's small problems, the executors pass over another's chunks."""
        return in_threads([partial(function, number) for number in numbers], 2)


def _drawn(draw: Draw, share: float | Sequence[float]) -> Column:
    return uniform(draw) < (pick(share, "group") if isinstance(share, Sequence) else share)


def _by_bucket(rows: DataFrame, count: int) -> GroupedData:
    return by_task(rows.withColumn("bucket", bucket(count, "visit_id")), count, "bucket")


def _for_each_call(rows: DataFrame, calls: Sequence[int], order: Sequence[int]) -> tuple[DataFrame, Column]:
    """A copy of a group's rows for each `call`, and their task. The tasks are numbered in this `order` of groups."""
    firsts = dict(zip(order, accumulate((calls[group] for group in order), initial=0), strict=False))
    called = rows.where(F.col("group").isin([group for group, count in enumerate(calls) if count]))
    task = pick([firsts[group] for group in range(len(calls))], "group") + F.col("call")
    return called.withColumn("call", each_of(pick(calls, "group"))), task


def _by_group(answers: list[tuple[tuple[int, int], Answer]], groups: int) -> list[list[Answer]]:
    return [_in_order([pair for pair in answers if pair[0][0] == group]) for group in range(groups)]


def _in_order(numbered: list[tuple[Any, Answer]]) -> list[Answer]:
    return [answer for _, answer in sorted(numbered, key=lambda pair: pair[0])]
