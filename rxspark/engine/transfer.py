"""Moving rows between pandas and Spark, in Arrow's format whatever the session's settings are."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame, SparkSession

from rxspark.engine.cluster import RESULT, as_result
from rxspark.procedure.backend.batches import arrow_type, as_arrow, column_types

# Rows go to Spark in pieces of about this size, far below the 128 MiB of a Spark Connect message.
PIECE_BYTES = 4 << 20
# So many can be part of a query's plan.
FEW_PIECES = 8
SLICE_BYTES = 16 << 20

Batches: TypeAlias = Iterator[pa.RecordBatch]


def in_slices(batches: Batches) -> Batches:
    """Spark counts a batch in rows, however wide they are, and a step holds several copies of it. No slice is empty."""
    for batch in filter(len, batches):
        step = ceil(len(batch) / ceil((batch.nbytes + 1) / SLICE_BYTES))
        yield from (batch.slice(start, step) for start in range(0, len(batch), step))


def from_rows(spark: SparkSession, rows: Sequence[Sequence[Any]], schema: str) -> DataFrame:
    """A few rows from the driver. As an Arrow table, which Spark takes from version 4, they need no Python worker."""
    if not rows or pyspark.__version__.startswith("3."):
        return spark.createDataFrame(rows, schema)
    types = column_types(schema)
    columns = (
        pa.array(cells, arrow_type(kind)) for cells, kind in zip(zip(*rows, strict=True), types.values(), strict=True)
    )
    return spark.createDataFrame(pa.table(dict(zip(types, columns, strict=True))), schema)


def to_spark(spark: SparkSession, rows: pd.DataFrame, schema: str) -> DataFrame:
    def unpack(batches: Batches) -> Batches:
        for batch in batches:
            for piece in batch["result"].to_pylist():
                yield from pa.ipc.open_stream(piece)

    step = max(1, PIECE_BYTES * min(len(rows), 100) // max(1, as_arrow(rows.head(100), schema).nbytes))
    pieces = [(_serialised(as_arrow(rows.iloc[start : start + step], schema)),) for start in range(0, len(rows), step)]
    sent = from_rows(spark, pieces, RESULT) if len(pieces) <= FEW_PIECES else spark.createDataFrame(pieces, RESULT)
    return sent.mapInArrow(unpack, schema)


def to_pandas(rows: DataFrame) -> pd.DataFrame:
    pieces = rows.mapInArrow(lambda batches: (as_result(_serialised(batch)) for batch in batches), RESULT).collect()
    tables = [pa.ipc.open_stream(piece.result).read_all() for piece in pieces]
    return pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame(columns=rows.columns)


def _serialised(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()
