"""Moving rows between pandas and Spark, in Arrow's format whatever the session's settings are."""

from collections.abc import Iterator
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from rxspark.engine.cluster import RESULT, as_result
from rxspark.procedure.batches import column_types

ROWS_PER_PIECE = 10_000
_TYPES = {
    "string": pa.string(),
    "double": pa.float64(),
    "int": pa.int32(),
    "long": pa.int64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
}

Batches: TypeAlias = Iterator[pa.RecordBatch]


def as_arrow(rows: pd.DataFrame, schema: str) -> pa.RecordBatch:
    """NaN becomes null."""

    def column(name: str, kind: str) -> pa.Array:
        wanted = _TYPES.get(kind) or pa.list_(_TYPES[kind.removeprefix("array<").removesuffix(">")])
        return pa.array(rows[name].to_numpy(), wanted, from_pandas=True)

    return pa.RecordBatch.from_pydict({name: column(name, kind) for name, kind in column_types(schema).items()})


def to_spark(spark: SparkSession, rows: pd.DataFrame, schema: str) -> DataFrame:
    def unpack(batches: Batches) -> Batches:
        for batch in batches:
            for piece in batch["result"].to_pylist():
                yield from pa.ipc.open_stream(piece)

    starts = range(0, len(rows), ROWS_PER_PIECE)
    pieces = [(_serialised(as_arrow(rows.iloc[start : start + ROWS_PER_PIECE], schema)),) for start in starts]
    return spark.createDataFrame(pieces, RESULT).mapInArrow(unpack, schema)


def to_pandas(rows: DataFrame) -> pd.DataFrame:
    pieces = rows.mapInArrow(lambda batches: (as_result(_serialised(batch)) for batch in batches), RESULT).collect()
    tables = [pa.ipc.open_stream(piece.result).read_all() for piece in pieces]
    return pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame(columns=rows.columns)


def _serialised(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()
